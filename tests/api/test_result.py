"""What a result holds, and how it prints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.common import (
    close,
    positive_definite,
    rosenbrock,
)

START = jnp.array([-1.2, 1.0])


@pytest.mark.parametrize("method", ["bfgs", "ssbfgs-factored", "lbfgs", "mmsr1"])
@pytest.mark.one_quick_case
def test_the_exact_inverse_hessian_solves_a_quadratic_in_one_step(method):
    matrix = positive_definite(np.random.default_rng(0), 4)
    diagonal = np.arange(1.0, 5)
    A, H0 = {"lbfgs": (np.diag(diagonal), 1 / diagonal), "mmsr1": (5 * np.eye(4), 0.2)}.get(
        method, (matrix, np.linalg.inv(matrix))
    )
    fun = lambda x: x @ A @ x / 2 - x.sum()
    result = jaxqn.minimize(fun, jnp.zeros(4), method=method, hess_inv0=H0, gtol=1e-12)
    assert (result.status, result.nit, result.nfev) == (Status.CONVERGED, 1, 2)
    close(result.hess_inv(), np.linalg.inv(A), 1e-10)
    close(result.hess_inv_product(jnp.ones(4)), result.x, 1e-10)


def test_the_last_steps_at_rounding_level_do_not_spoil_the_inverse_hessian():
    A = positive_definite(np.random.default_rng(1), 3)
    result = jaxqn.minimize(lambda x: x @ A @ x / 2 - x.sum(), jnp.zeros(3), method="bfgs")
    close(result.hess_inv(), np.linalg.inv(A), 0.05)


def test_history_under_jit_with_a_traced_budget():
    solve = jax.jit(lambda k: jaxqn.minimize(rosenbrock, START, history=True, max_iter=k))
    result, shorter = solve(9), solve(4)
    fun, grad_norm, step = result.history
    close((fun[0], grad_norm[0], fun[4]), (24.2, 215.6, shorter.fun), 1e-12)
    assert (np.diff(fun[:10]) < 0).all()
    assert (step[1:10] > 0).all()
    assert (fun[9:] == result.fun).all()
    assert (step[10:] == 0).all()


def test_a_result_prints_a_short_summary():
    text = repr(jaxqn.minimize(lambda p: rosenbrock(p["w"]), {"w": jnp.zeros(500)}, max_iter=3))
    assert "FAILURE, MAX_ITER" in text
    assert "Raise max_iter" in text
    assert len(text) < 400
    held = repr(jaxqn.minimize(lambda x: x[0] + x[1] ** 2, jnp.ones(2), bounds=(0, 2)))
    assert "max|projected grad| = 0" in held
    assert len({status.message for status in Status}) == len(Status)


def test_a_long_pytree_prints_by_name_and_slips_get_the_right_spelling():
    x0 = {"encoder": {"kernel": jnp.zeros((4, 3)), "bias": jnp.zeros(3)}, "temperature": 0.0}
    fun = lambda p: sum(jnp.sum((leaf - 0.125) ** 2) for leaf in jax.tree.leaves(p))
    result = jaxqn.minimize(fun, x0, gtol=0)
    lines = [line.split() for line in str(result).splitlines()]
    assert ["encoder.kernel", "(4,", "3)", *["0.125"] * 4, "..."] in lines
    assert ["temperature", "0.125"] in lines
    with pytest.raises(AttributeError, match="result.grad"):
        _ = result.jac
    for diagonal in (np.diag, jnp.diag):
        with pytest.raises(TypeError, match=r"result.hess_inv\(\)"):
            diagonal(result.hess_inv)

"""Box bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.test_util import check_grads

import jaxqn
from jaxqn import Status
from tests.common import METHODS, bowl, close, rosenbrock, sample


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


@pytest.mark.parametrize("method", sample(["auto", *METHODS], "auto", "lbfgs", "frscg"))
@pytest.mark.one_quick_case
def test_non_negative_least_squares_matches_scipy(method):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(size=(40, 20)), rng.normal(size=40)
        result = jaxqn.minimize(squares, jnp.ones(20), (A, b), bounds=(0, None), method=method)
        expected = scipy.optimize.nnls(A, b)[0]
        assert result.success
        close(result.x, expected, 1e-6)
        np.testing.assert_array_equal(result.active, -(expected == 0).astype(int))


@pytest.mark.parametrize("method", sample(["auto", "lbfgs", "mmsr1"], "auto"))
@pytest.mark.one_quick_case
def test_f_is_never_evaluated_outside_the_box(method, dtype):
    seen = []

    def entropy(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(x * jnp.log(x))

    result = jaxqn.minimize(entropy, jnp.array([5.0, 7, -1, 2]), bounds=(1e-12, 5), method=method)
    jax.effects_barrier()
    assert result.success
    close(result.x, np.full(4, 1 / np.e), 1e-5)
    assert len(seen) == result.nfev
    assert np.min(seen) >= np.array(1e-12, dtype)
    assert np.max(seen) <= 5


@pytest.mark.exhaustive
def test_many_bounds_change_in_one_step():
    centre = jnp.linspace(-2, 2, 1000)
    result = jaxqn.minimize(
        lambda x: jnp.sum((x - centre) ** 2), jnp.zeros(1000), bounds=(-1, 1), gtol=1e-9
    )
    close(result.x, np.clip(centre, -1, 1), 1e-9)
    assert result.nit <= 5


def test_pytree_bounds_with_open_sides_and_a_fixed_variable():
    fun = lambda p: sum(jnp.sum((leaf - 3) ** 2) for leaf in jax.tree.leaves(p))
    x0 = {"a": jnp.zeros(2), "b": (0.0, 0.0), "c": 0.0}
    lower = {"a": jnp.array([4, -jnp.inf]), "b": None, "c": 1.0}
    result = jaxqn.minimize(fun, x0, bounds=(lower, {"a": None, "b": 2.0, "c": 1.0}))
    close(result.x, {"a": np.array([4, 3]), "b": (2, 2), "c": 1}, 1e-9)
    close(result.active, {"a": np.array([-1, 0]), "b": (1, 1), "c": -1}, 0)


@pytest.mark.exhaustive
def test_scipys_bounds_object_and_its_answer():
    box, x0 = scipy.optimize.Bounds([-2, 1.5, 0], [0.5, np.inf, 2]), np.array([0.0, 2, 1])
    expected = scipy.optimize.minimize(
        scipy.optimize.rosen, x0, jac=scipy.optimize.rosen_der, bounds=box, tol=1e-14
    )
    close(jaxqn.minimize(rosenbrock, x0, bounds=box, method="L-BFGS-B").x, expected.x, 1e-6)
    found = jaxqn.multistart(rosenbrock, np.stack([x0, x0 + 0.1]), bounds=(box.lb, box.ub))
    close(found.runs.x, np.stack([expected.x] * 2), 1e-6)


@pytest.mark.exhaustive
def test_batched_bounds_with_one_crossed():
    solve = lambda upper: jaxqn.minimize(lambda x: (x - 3) ** 2, 0.5, bounds=(0, upper))
    runs = jax.vmap(solve)(jnp.array([1, -1, 5.0]))
    np.testing.assert_array_equal(runs.status, [0, Status.INVALID_BOUNDS, 0])
    close(runs.x[::2], np.array([1, 3]), 1e-9)
    assert runs.nfev[1] == 0


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.one_quick_case
def test_derivatives_respect_the_active_set_and_reach_the_bounds(direct):
    @jax.jit
    def solve(centre, lower, upper):
        r = jaxqn.minimize(
            bowl,
            jnp.zeros(4),
            centre,
            bounds=(lower, upper),
            implicit=jaxqn.Implicit(direct=direct),
        )
        return r.x, r.fun, r.grad

    inputs = jnp.array([-2, 0.2, 3, 0.5]), -jnp.ones(4), jnp.array([1, 1, 1, jnp.inf])
    x = solve(*inputs)[0]
    assert (x[0], x[2]) == (-1, 1)
    check_grads(solve, inputs, order=1)


@pytest.mark.exhaustive
def test_scipys_bounds_broadcast_as_in_numpy():
    lower = np.array([[1.0], [2], [3]])
    result = jaxqn.minimize(jnp.sum, np.full((3, 3), 5.0), bounds=scipy.optimize.Bounds(lower, 9))
    np.testing.assert_array_equal(result.x, np.broadcast_to(lower, (3, 3)))

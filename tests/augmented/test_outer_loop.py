"""The augmented Lagrangian, on problems whose answers and multipliers have closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.common import close, positive_definite


def quadratic(seed):
    rng = np.random.default_rng(seed)
    return (
        positive_definite(rng, 8),
        rng.normal(size=8),
        rng.normal(size=(3, 8)),
        rng.normal(size=3),
    )


def solve(A, b, C, d, **options):
    rows = jaxqn.Constraint(lambda x: C @ x, equals=d)
    fun = lambda x: x @ A @ x / 2 - b @ x
    return fun, rows, jaxqn.minimize(fun, jnp.zeros(8), constraints=rows, method="lbfgs", **options)


@pytest.mark.parametrize("seed", range(10))
def test_a_quadratic_with_equalities_solves_its_kkt_system(seed):
    A, b, C, d = quadratic(seed)
    known = np.linalg.solve(np.block([[A, C.T], [C, np.zeros((3, 3))]]), np.r_[b, d])
    result = solve(A, b, C, d)[2]
    assert result.success and "Lagrangian" in repr(result)
    close((result.x, abs(result.multipliers[0])), (known[:8], abs(known[8:])), 1e-5)


@pytest.mark.parametrize("budget", [3, 20, 45])
def test_a_solve_that_is_cut_short_goes_on_as_if_unbroken(budget):
    fun, rows, part = solve(*quadratic(0), max_evals=budget)
    rest, whole = jaxqn.resume(fun, part.state, constraints=rows), solve(*quadratic(0))[2]
    assert not part.success
    close((rest.x, rest.nfev), (whole.x, whole.nfev), 1e-12)

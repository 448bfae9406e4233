"""The parts of SQP, with no compiled solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxqn._linalg.minres import minres
from jaxqn._linalg.quadratic import Subproblem
from jaxqn._sqp import hessian
from tests.common import close


def subproblem(seed, n=4, m=7):
    """With equalities, ranges, repeated rows, a row of zeros, and as a rule contradictions."""
    rng = np.random.default_rng(seed)
    N = rng.normal(size=(m, n))
    N[0], N[1] = 0, N[2] * rng.choice([-1, 2])
    lower = rng.normal(size=m) - 1
    upper = lower + rng.choice([0, 1, np.inf], m)
    return Subproblem(N, rng.normal(size=n), lower, upper, np.zeros(m), rng.uniform(1, 9, m))


def test_the_subproblem_meets_its_optimality_conditions():
    solve, exact, elastic = jax.jit(Subproblem.solve), 0, 0
    for seed in range(300):
        N, w, lower, upper, _, cap = problem = subproblem(seed)
        z, multipliers, *_ = jax.tree.map(np.asarray, solve(problem))
        size, r = 1 + np.abs(multipliers).max(), N @ z
        np.testing.assert_allclose(z + w, multipliers @ N, atol=1e-12 * size)
        assert np.all(r[multipliers > 0] <= lower[multipliers > 0] + 1e-9)
        assert np.all(r[multipliers < 0] >= upper[multipliers < 0] - 1e-9)
        # A row that is not met is at its cap, or repeats another and is half met.
        off, before = np.abs(r - r.clip(lower, upper)), np.abs(np.clip(0, lower, upper))
        assert np.all((off <= 1e-9) | (np.abs(multipliers) >= 0.99 * cap) | (off <= before / 2))
        exact, elastic = exact + (off.max() <= 1e-9), elastic + (off.max() > 1e-9)
    assert min(exact, elastic) >= 5


def test_the_subproblem_is_scipys_bounded_least_squares():
    rng = np.random.default_rng(0)
    for _ in range(20):
        N, w, ones = rng.normal(size=(4, 4)), 3 * rng.normal(size=4), np.ones(4)
        z = jax.jit(Subproblem.solve)(Subproblem(N, w, -ones, ones, 0 * ones, np.inf * ones)).z
        close(N @ z, scipy.optimize.lsq_linear(np.linalg.inv(N), -w, (-1, 1), "bvls").x, 1e-8)


@pytest.mark.parametrize("unscaled", [False, True])
def test_an_update_meets_the_secant_condition_unless_it_is_damped(unscaled):
    rng, update = np.random.default_rng(0), jax.jit(hessian.updated)
    for _ in range(200):
        F, z, y = rng.normal(size=(4, 4)), *rng.normal(size=(2, 4))
        G = np.asarray(update(F, z, y, unscaled))
        assert np.linalg.matrix_rank(G) == 4
        if z @ F @ y > z @ z / 2:
            close(G.T @ G @ y, z @ F, 1e-8)


def test_minres_gives_the_least_solution_of_a_singular_indefinite_system():
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.normal(size=(30, 30)))[0]
    A = Q * np.r_[0, 0, rng.uniform(0.01, 1, 28) * rng.choice([-1, 1], 28)] @ Q.T
    b = A @ rng.normal(size=30)
    close(minres(lambda v: A @ v, jnp.asarray(b), 1e-13, 500), np.linalg.pinv(A, 1e-10) @ b, 1e-8)

"""Points that look like a minimum to a careless check."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from tests.common import positive_definite, sample


@pytest.mark.optimized
def test_a_factorisation_from_zeros_neither_drifts_nor_stops_at_a_saddle(dtype):
    rng = np.random.default_rng(0)
    basis = lambda: np.linalg.qr(rng.normal(size=(8, 3)))[0]
    matrices = np.stack([basis() * [1, 0.6, 0.4] @ basis().T for _ in range(200)])
    fun = lambda p, A: jnp.sum((p[0] @ p[1].T - A) ** 2)
    results = jax.vmap(lambda A: jaxqn.minimize(fun, jnp.zeros((2, 8, 3)), (A,)))(matrices)
    assert np.all(results.success) and np.max(results.fun) < 1e-8
    assert np.max(np.abs(results.x)) < 100


def test_a_pole_is_no_minimum(dtype):
    t = np.arange(1.0, 21)
    counts = np.round(1000 * np.exp(-t / 3))

    def weibull(p):
        z = (t - p[1]) / p[2]
        return -jnp.sum(counts * (jnp.log(p[0] / p[2]) + (p[0] - 1) * jnp.log(z) - z ** p[0]))

    assert not jaxqn.minimize(weibull, jnp.array([1.0, 0, 1])).success


@pytest.mark.parametrize("n", sample([5, 200, 500], 200))
def test_a_kink_is_solved_or_no_success(dtype, n):
    fun = lambda w: jnp.sum((w - 5 * jnp.eye(n)[0]) ** 2) / 2 + jnp.sum(jnp.abs(w))
    result = jaxqn.minimize(fun, jnp.zeros(n))
    assert not result.success or result.fun < 4.5001


def quartic(x, A):
    return 1 + x @ A @ x / 2 + (x @ x) ** 2


def test_a_saddle_in_a_corner_is_left(dtype):
    A = np.array([[0.86, 0.36, -1.35], [0.36, 0.2, -1.02], [-1.35, -1.02, 2.16]])
    result = jaxqn.minimize(quartic, jnp.zeros(3), (A,), bounds=(0, None))
    assert result.success and result.fun < 0.994


@pytest.mark.parametrize("n", [6, 200])
def test_a_corner_is_left_only_if_the_bounds_allow_a_way_down(n):
    rng = np.random.default_rng(0)
    for _ in range(5):
        A, v = positive_definite(rng, n), rng.uniform(size=n)
        v /= np.linalg.norm(v)
        down = A - (v @ A @ v + 0.1) * np.outer(v, v)
        assert jaxqn.minimize(quartic, np.zeros(n), (down,), bounds=(0, None)).fun < 1
        # This one is indefinite too, but positive for every x ≥ 0.
        result = jaxqn.minimize(
            quartic, np.zeros(n), (1 + np.abs(A) - np.eye(n),), bounds=(0, None)
        )
        assert result.success and result.fun == 1


def test_differences_follow_tiny_units():
    rng = np.random.default_rng(0)
    for _ in range(12):
        units, B = 10 ** rng.uniform(-12, -8, 3), 2 * np.eye(3) + rng.normal(size=(3, 3))

        def fun(x, units=units, B=B):
            z = x / units - 2
            return 1 + np.sum(np.sqrt(1 + (B @ z) ** 2) - 1) + 0.1 * z @ z

        result = scipy.optimize.minimize(
            fun, np.ones(3), bounds=[(0, None)] * 3, method=jaxqn.compat.scipy_method
        )
        assert not result.success or result.fun < 1 + 1e-6

"""JAX's strict modes stay quiet."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.common import METHODS, bowl, close, optax_loop, sample


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
        jax.debug_nans(True),
    ):
        yield


@pytest.mark.parametrize("method", sample(METHODS, "ssbroyden", "lbfgs-adaptive", "pd-sr1"))
@pytest.mark.one_quick_case
def test_each_method_solves_one_variable_in_strict_mode(method):
    with strict():
        result = jaxqn.minimize(lambda x: x - 10 * jnp.log(x), jnp.float32(1e3), method=method)
        assert result.status == jaxqn.Status.CONVERGED
    close(result.x, 10, 1e-5)


@pytest.mark.exhaustive
def test_every_entry_point_is_quiet_in_strict_mode():
    c, x0 = jnp.array([0.5, 2.0], jnp.float32), jnp.zeros(2, jnp.float32)
    with strict():
        options = {"bounds": (0, 1), "history": True, "gtol": 1e-5}
        slope = jax.grad(lambda c: jaxqn.minimize(lambda x: bowl(x, c), x0, **options).x[0])(c)
        starts = jaxqn.sample_starts(jax.random.key(0), 4, x0, c)
        found = jaxqn.multistart(bowl, starts, c)
        x, _ = optax_loop(jaxqn.as_optax(), bowl, x0, 30, centre=c)
        other = jaxqn.compat.minimize(bowl, x0, (c,), method="BFGS")
    # x₁ is at its bound, so r = x₀ − c₀ solves 4r + 4r³ = 2(c₁ − 1).
    r = max(np.roots([4, 0, 4, -2]).real)
    close(slope, np.array([1, 2 / (4 + 12 * r**2)]), 1e-4)
    close([found.best.x, x, other.x], [c] * 3, 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("n", [3, 200])
def test_a_derivative_is_quiet_in_strict_mode(n):
    first = lambda c: jaxqn.minimize(lambda x: x @ x - c * x[0], jnp.zeros(n, jnp.float32)).x[0]
    with strict():
        close(jax.grad(first)(jnp.float32(1)), 0.5, 1e-5)


@pytest.mark.exhaustive
def test_a_fit_is_quiet_in_strict_mode():
    t = jnp.linspace(0, 1, 9, dtype=jnp.float32)
    residuals = lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - 2 * jnp.exp(-t)
    options = {"bounds": (0, 5), "fixed": [False, False, True], "loss": "huber", "covariance": True}
    with strict():
        fit = jaxqn.least_squares(residuals, jnp.zeros(3, jnp.float32), **options)
    close((fit.x, fit.stderr), (np.array([2, 1, 0]), 0), 1e-5)

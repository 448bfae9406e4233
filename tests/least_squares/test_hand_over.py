"""An easy fit takes plain Gauss-Newton steps, and any other is handed over."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from tests.common import close, sample

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-0.7 * T) + 0.3 + 0.02 * np.sin(np.arange(30.0) ** 2)


def decay(p, y, exp=jnp.exp):
    return p[0] * exp(-p[1] * T) + p[2] - y


def jacobian(p):
    return np.c_[np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), T**0]


def test_an_easy_fit_takes_the_steps_of_gauss_newton():
    x = np.array([1.7, 0.8, 0.4])
    for k in range(1, 4):
        x = x - np.linalg.lstsq(jacobian(x), decay(x, Y, np.exp))[0]
        fit = jaxqn.least_squares(decay, jnp.array([1.7, 0.8, 0.4]), Y, max_iter=k, check=False)
        close((fit.x, fit.nfev), (x, k + 1), 1e-10)
        close(fit.hess_inv(), np.linalg.inv(jacobian(x).T @ jacobian(x)), 1e-8)


def test_from_any_start_and_at_any_budget_the_result_is_one_point_and_goes_on_unbroken():
    rng = np.random.default_rng(0)
    best = scipy.optimize.least_squares(decay, np.ones(3), args=(Y, np.exp), jac="cs", xtol=1e-15)
    starts = np.r_[best.x[None], best.x * 3 ** rng.uniform(-1, 1, (60, 3))]
    begin = jax.jit(jax.vmap(lambda x, k: jaxqn.least_squares(decay, x, Y, max_evals=k), (0, None)))
    go_on = jax.jit(jax.vmap(lambda state: jaxqn.resume(decay, state, Y)))
    whole = begin(starts, 500)
    assert whole.success.all() and 0 < whole.state.memory.easy.mean() < 1
    close(whole.x, np.tile(best.x, (61, 1)), 1e-6)
    for budget in range(1, 6):
        part = begin(starts, budget)
        r = np.array([decay(x, Y, np.exp) for x in np.asarray(part.x)])
        gradients = [jacobian(x).T @ r for x, r in zip(np.asarray(part.x), r, strict=True)]
        close((part.fun, part.grad), (np.sum(r**2, axis=1) / 2, np.array(gradients)), 1e-10)
        close(go_on(part.state).x, whole.x, 1e-6)
        assert np.all(np.einsum("kii->ki", part.hess_inv()) > 0)


def test_the_inverse_hessian_of_an_easy_fit_leaves_out_a_variable_at_its_bound():
    bounds = jnp.array([-np.inf, -np.inf, 0.35]), None
    fit = jaxqn.least_squares(decay, jnp.array([2, 0.75, 0.35]), Y, bounds=bounds, check=False)
    J = jacobian(np.asarray(fit.x))[:, :2]
    assert fit.state.memory.easy and fit.x[2] == 0.35
    close(fit.hess_inv(), np.pad(np.linalg.inv(J.T @ J), (0, 1)), 1e-8)


@pytest.mark.exhaustive
def test_no_untested_step_throws_a_variable_far():
    seen = []

    def watched(p):
        jax.debug.callback(lambda p: seen.append(np.array(p)), jax.lax.stop_gradient(p))
        return decay(p, 1e4 * Y)

    jax.block_until_ready(jaxqn.least_squares(watched, jnp.ones(3), max_evals=3))
    jax.effects_barrier()
    assert len(seen) == 3 and np.max(np.abs(np.array(seen)[:, 1])) < 4


def saddled(x, k, c, w):
    """At b = 0 and a = 1, f curves downwards in b if 2kc > 1. Far from a = 1 it curves upwards."""
    a, b = x
    return jnp.array([a + a**3 - 2, b, k * jnp.exp(-w * (a - 1) ** 2) * b**2 - c])


@pytest.mark.optimized
@pytest.mark.parametrize("bounded", sample([False, True], False))
def test_a_symmetric_start_ends_at_no_saddle(bounded, dtype):
    rng, count = np.random.default_rng(0), 2000
    k, w = rng.uniform(0.5, 4, count), rng.uniform(0, 12, count)
    c = 10 ** rng.uniform(0.05, 1, count) / (2 * k)
    starts = np.c_[1 + 10 ** rng.uniform(-3, 0.6, count), np.zeros(count)]
    sides = np.where(rng.random((count, 1)) < 0.5, [0, np.inf], [-np.inf, 0])

    def solve(x0, side, *args):
        bounds = (jnp.array([-np.inf, side[0]]), jnp.array([np.inf, side[1]])) if bounded else None
        return jaxqn.least_squares(saddled, x0, args, bounds=bounds)

    fits = jax.jit(jax.vmap(solve))(*(a.astype(dtype) for a in (starts, sides, k, c, w)))
    assert fits.success.all()
    np.testing.assert_allclose(fits.fun, c / (2 * k) - 1 / (8 * k**2), rtol=1e-3)

"""Deviance residuals, against exact arithmetic and the likelihood itself."""

from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxqn


def exact(mu, n):
    """The residual and its slope."""
    mu, n = Decimal(float(mu)), Decimal(float(n))
    if mu == n:
        return 0, float(1 / n.sqrt())
    with localcontext(prec=60):
        r = (2 * (mu - n + (n * (n / mu).ln() if n else 0))).sqrt().copy_sign(mu - n)
    return float(r), float((1 - n / mu) / r)


def test_values_and_slopes_keep_their_digits(dtype):
    rng = np.random.default_rng(0)
    n = np.round(10 ** rng.uniform(-1, 7, 2000)).astype(dtype)
    ratios = np.exp(rng.normal(size=2000) * 10 ** rng.uniform(-5, 0.7, 2000))
    mu = (np.maximum(n, 0.1) * np.where(rng.random(2000) < 0.1, 1, ratios)).astype(dtype)
    found = jax.jvp(lambda mu: jaxqn.poisson_residuals(mu, n), (mu,), (np.ones_like(mu),))
    known, eps = np.array([*map(exact, mu, n)]).T, np.finfo(dtype).eps
    np.testing.assert_allclose(found, known, rtol=100 * eps)
    np.testing.assert_allclose(jaxqn.poisson_residuals(mu, n), known[0], rtol=100 * eps)


def test_the_likelihoods_derivatives_at_a_match_and_in_an_empty_bin(dtype):
    f = lambda mu, n: jaxqn.poisson_residuals(mu, n) ** 2 / 2
    np.testing.assert_allclose(jax.hessian(f)(4.0, np.uint8(4)), 1 / 4, rtol=1e-6)
    for mu in (0.0, 1e-30, 2.0):
        np.testing.assert_allclose(jax.value_and_grad(f)(mu, 0), (mu, 1), rtol=1e-6, atol=1e-18)
    assert np.isnan(f(-1.0, 0)) and np.isnan(f(-1.0, 3)) and np.isinf(f(0.0, 3))
    with pytest.raises(ValueError, match="at least 0"):
        jaxqn.poisson_residuals(1.0, np.array([-1]))


@pytest.mark.parametrize(("height", "level"), [(2, 0), (3, 0.05), (30, 0), (30, 1), (1e5, 100)])
def test_a_histogram_gets_the_likelihoods_answer(height, level, dtype):
    t = np.linspace(-15, 15, 120)
    model = lambda p, on=jnp: p[0] * on.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]
    for seed in range(8):
        n = np.random.default_rng(seed).poisson(model([height, 0.3, 1, level], np))
        nll = lambda p, n=n: np.sum(scipy.special.kl_div(n, model(np.array(p, float), np)))
        start, lower = np.array([n.max(), 0, 1.5, 0.5]), np.array([0, -np.inf, 0, 0])
        misfit = lambda p, n: jaxqn.poisson_residuals(model(p), n)
        fit = jaxqn.least_squares(misfit, start, (n,), bounds=(lower, None))
        options = {"method": "Nelder-Mead", "bounds": [(a, None) for a in lower], "tol": 1e-9}
        best = scipy.optimize.minimize(nll, np.array(fit.x, float), **options)
        noise = 1e3 * np.finfo(dtype).eps * best.fun + np.finfo(float).eps * n.sum()  # with nll's
        assert fit.success and nll(fit.x) < best.fun + noise
        np.testing.assert_allclose(fit.fun, best.fun, rtol=1e-4)


@pytest.mark.exhaustive
def test_the_answer_moves_with_the_counts_as_their_mean_does():
    mean = lambda n: jaxqn.least_squares(jaxqn.poisson_residuals, 1.0, (n,)).x
    np.testing.assert_allclose(jax.grad(mean)(jnp.array([0.0, 2, 1, 5])), 1 / 4, rtol=1e-6)


@pytest.mark.parametrize("bins", [1, 20])
def test_no_events_at_all_set_an_upper_limit(bins, dtype):
    args = (np.zeros(bins, int),)
    options = {"bounds": (0, None), "covariance": "absolute"}
    fit = jaxqn.least_squares(jaxqn.poisson_residuals, 1.0, args, **options)
    ends = jaxqn.profile(jaxqn.poisson_residuals, fit, args)
    np.testing.assert_allclose(ends, (0, 0.5 / bins), rtol=1e-3)

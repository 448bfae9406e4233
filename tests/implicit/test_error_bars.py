"""Error bars beside the scatter of repeated fits, and with points or variables left out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from tests.common import close, sample

T = np.linspace(-1, 1, 200)


@pytest.mark.parametrize("covariance", sample([True, "absolute"], True))
@pytest.mark.parametrize(
    "loss", sample(["huber", "soft_l1", "cauchy", "arctan"], "huber", "cauchy")
)
def test_robust_errors_are_the_true_scatter_whatever_the_size_of_the_outliers(loss, covariance):
    @jax.jit
    @jax.vmap
    def fit(y):
        line = lambda p: p[0] + p[1] * T - y
        found = jaxqn.least_squares(
            line, jnp.zeros(2), loss=loss, f_scale=1.5, covariance=covariance
        )
        return found.x, found.stderr

    rng, shape = np.random.default_rng(0), (3000, T.size)
    for size in (0, 10, 1e3):
        x, errors = fit(
            rng.normal(size=shape) + rng.choice([-size, 0, size], shape, p=[0.05, 0.9, 0.05])
        )
        ratio = np.median(errors, axis=0) / np.std(x, axis=0)
        assert np.all((ratio > 0.85) & (ratio < 1.2))


@pytest.mark.parametrize("xp", [np, jnp])
def test_curve_fit_keeps_scipys_figures(xp):
    t = np.linspace(0, 1, 40)
    y = 2 * np.sin(t) + 0.1 * np.sin(np.arange(40) ** 2) + 5 * (np.arange(40) == 7)  # 0 at t = 0
    for options in ({}, {"loss": "huber", "f_scale": 0.1, "method": "trf"}):
        ours = jaxqn.compat.curve_fit(lambda t, a: a * xp.sin(t), t, y, **options)
        theirs = scipy.optimize.curve_fit(lambda t, a: a * np.sin(t), t, y, **options)
        np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-4)


def test_points_of_zero_weight_do_not_count():
    t, y, kept = T[:40], np.sin(np.arange(40) ** 2), np.arange(40) < 10
    expected = np.polyfit(t[:10], y[:10], 1, cov=True)[1]
    padded = lambda p: kept * (p[0] * t + p[1] - y)
    fit = lambda x: jaxqn.least_squares(padded, x, covariance=True).covariance
    for found in (fit(jnp.zeros(2)), jax.jit(fit)(jnp.zeros(2))):
        close(found, expected, 1e-8)
    for line in (lambda t, a, b: a * t + b, lambda t, a, b: jnp.multiply(a, t) + b):
        close(
            jaxqn.compat.curve_fit(line, t, y, sigma=np.where(kept, 1, np.inf))[1], expected, 1e-6
        )


def test_held_variables_make_no_other_error_infinite():
    rng, fixed = np.random.default_rng(0), np.arange(12) % 2 == 0
    A, y = rng.normal(size=(500, 60, 12)), rng.normal(size=(500, 60))
    fit = lambda A, y: jaxqn.least_squares(
        lambda x: A @ x - y, jnp.zeros(12), fixed=fixed, covariance="absolute"
    )
    free = A[:, :, ~fixed]
    close(
        jax.vmap(fit)(A, y).covariance[:, ~fixed][:, :, ~fixed],
        np.linalg.inv(free.mT @ free),
        1e-10,
    )

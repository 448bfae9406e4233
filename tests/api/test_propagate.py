"""The delta method, against closed forms and lmfit."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxqn
from tests.common import close

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-0.8 * T) + 0.3 + 0.03 * np.random.default_rng(0).normal(size=30)
START = {"level": 0.0, "rate": 1.0, "size": 1.0}
curve = lambda p, t: p["size"] * jnp.exp(-p["rate"] * t) + p["level"]


def fit(y=Y, **options):
    return jaxqn.least_squares(lambda p: curve(p, T) - y, START, **{"covariance": True} | options)


def band(result, t):
    decay, size = np.exp(-result.x["rate"] * t), result.x["size"]
    J = np.c_[np.ones_like(t), -size * t * decay, decay]
    return np.sqrt(np.sum(J @ np.asarray(result.covariance, float) * J, axis=1))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariance": "sandwich"},
        {"loss": "huber", "f_scale": 0.03},
        {"fixed": {"level": True}},
        {"bounds": ({"level": 0.4}, None)},
        {"constraints": jaxqn.Constraint(lambda p: curve(p, 0.0), equals=2.3)},
        {"constraints": jaxqn.Constraint(lambda p: p["rate"] * p["size"], upper=1.5)}
        | {"method": "interior-point"},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_band_is_the_diagonal_of_the_delta_method(options):
    result, t = fit(**options), np.linspace(0.1, 6, 7)
    value, stderr = jaxqn.propagate(curve, result, (t,))
    if "fixed" in options:
        assert result.covariance.shape == (2, 2)
        J = jax.jacfwd(curve)(result.x, t)
        J = np.c_[J["rate"], J["size"]]
        close(stderr, np.sqrt(np.sum(J @ result.covariance * J, axis=1)), 1e-12)
    else:
        close(stderr, band(result, t), 1e-12)
    close(value, curve(result.x, t), 1e-14)


def test_it_is_lmfits_eval_uncertainty():
    lmfit = pytest.importorskip("lmfit")
    model = lmfit.Model(lambda t, size, rate, level: size * np.exp(-rate * t) + level)
    theirs = model.fit(Y, t=T, **START | {"level": 0.1})
    stderr = jaxqn.propagate(curve, fit(), (T,))[1]
    # lmfit widens one sigma by Student's t.
    student = scipy.stats.t.ppf(scipy.stats.norm.cdf(1), theirs.nfree)
    np.testing.assert_allclose(student * stderr, theirs.eval_uncertainty(), rtol=1e-3)


@pytest.mark.parametrize("size", [1, 1e-25, 1e25])
def test_strong_correlations_keep_their_digits(size, dtype):
    years, line = np.arange(2000.0, 2011), lambda p, t: p[0] + p[1] * t
    for seed in range(5):
        y = 3 + (years - 2005) / 10 + np.random.default_rng(seed).normal(size=11)
        misfit = lambda p, y: line(p, years) - y
        result = jaxqn.least_squares(misfit, np.zeros(2), (size * y,), covariance=True)
        s = np.sqrt(np.polyfit(years, y, 1, full=True)[1][0] / 9)
        exact = size * s * np.sqrt(1 / 11 + (years - 2005) ** 2 / 110)
        np.testing.assert_allclose(jaxqn.propagate(line, result, (years,))[1], exact, rtol=1e-3)


def test_pytrees_likelihoods_and_functions_that_are_not_jax(dtype):
    result = jaxqn.minimize(lambda rate: 5 * rate - 20 * jnp.log(rate), 1.0, covariance=True)
    error = 20**0.5 / 5
    for log in (jnp.log, math.log):
        value, stderr = jaxqn.propagate(lambda x, log=log: {"a": log(x), "b": 3 * x}, result)
        close((value, stderr), ({"a": np.log(4), "b": 12}, {"a": error / 4, "b": 3 * error}), 1e-4)


def test_a_plain_fit(dtype):
    plain = lambda p: np.array([p["size"] * math.exp(-p["rate"] * t) + p["level"] for t in T])
    result = jaxqn.least_squares(lambda p: plain(p) - Y, START, covariance=True)
    np.testing.assert_allclose(jaxqn.propagate(plain, result)[1], band(result, T), rtol=1e-5)


def test_a_sparse_fit():
    y = Y + 0.03 * np.random.default_rng(1).normal(size=(80, 30))
    model = lambda p: p["size"][:, None] * jnp.exp(-p["rate"] * T) + p["level"][:, None]
    start = START | {"level": np.zeros(80), "size": np.ones(80)}
    errors = []
    for sparsity in (None, False):
        result = jaxqn.least_squares(
            lambda p: model(p) - y, start, covariance=True, sparsity=sparsity
        )
        assert ("colours" in str(result)) == (sparsity is None)
        assert str(result).split("error\n")[1].split()[0] == "rate"  # the shared leaf comes first
        errors.append(jaxqn.propagate(model, result)[1])
    np.testing.assert_allclose(*errors, rtol=1e-6)


def test_what_the_data_do_not_determine_and_a_failure():
    idle = jaxqn.least_squares(lambda p: p[0] - Y, jnp.zeros(2), covariance=True)
    stderr = jaxqn.propagate(lambda p: jnp.array([2 * p[0], p.sum()]), idle)[1]
    close(stderr, np.array([2 * Y.std(ddof=1) / 30**0.5, np.inf]), 1e-12)
    assert np.isnan(jaxqn.propagate(curve, fit(max_iter=1), (T,))[1]).all()
    with pytest.raises(ValueError, match="covariance="):
        jaxqn.propagate(curve, fit(covariance=False), (T,))


@pytest.mark.exhaustive
def test_under_jit_vmap_and_grad():
    half_life = lambda y: jaxqn.propagate(lambda p: jnp.log(2) / p["rate"], fit(y))
    both = jax.jit(jax.vmap(lambda y: jax.jvp(half_life, (y,), (T,))))
    (value, stderr), (slope, undefined) = both(np.stack([Y, Y + 1e-6 * T]))
    close((value[0], stderr[0]), half_life(Y), 1e-9)
    close(slope[0], (value[1] - value[0]) / 1e-6, 1e-4)
    assert np.isnan(undefined).all()

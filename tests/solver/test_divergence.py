"""A solve whose variables run off says so. An answer that is only far or not unique succeeds."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from benchmarks.audits import disguised
from jaxqn import Status
from tests.common import enable_x64

T = np.linspace(0.1, 5, 30)


def classes(seed, count=8, m=40, n=4):
    """Features in random units, and labels that a plane separates."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(count, m, n))
    labels = np.sign(np.einsum("kmn,kn->km", X, rng.normal(size=(count, n))))
    return X * 10 ** rng.uniform(-2, 2, (count, 1, n)), labels


def logistic(w, X, y):
    return jnp.sum(jax.nn.softplus(-y * (X @ w)))


def statuses(fun, x0, *data, solve=jaxqn.minimize):
    return set(jax.vmap(lambda *row: solve(fun, x0, row).status)(*data).tolist())


@pytest.mark.parametrize("n", [4, 200])
def test_a_separable_logistic_regression_diverges(dtype, n):
    assert statuses(logistic, jnp.zeros(n), *classes(0, n=n)) == {Status.DIVERGED}


def test_a_large_solve_names_one_variable_and_counts_the_others():
    X, y = classes(0, count=1, n=200)
    message = jaxqn.minimize(logistic, np.zeros(200), (X[0], y[0])).message
    assert re.match(r"x\[\d+\] and \d+ more ran off", message)


def test_a_squared_hinge_on_the_same_data_reaches_its_minimum(dtype):
    hinge = lambda w, X, y: jnp.sum(jnp.maximum(0, 1 - y * (X @ w)) ** 2)
    assert statuses(hinge, jnp.zeros(4), *classes(0)) == {Status.CONVERGED}


def test_only_the_weight_of_a_group_with_one_label_is_named():
    rng = np.random.default_rng(0)
    x, y, group = rng.normal(size=40), rng.choice([-1.0, 1.0], 40), np.arange(40) < 6
    y[group] = 1
    fun = lambda p: jnp.sum(jax.nn.softplus(-y * (p["slope"] * x + p["extra"] * group)))
    result = jaxqn.minimize(fun, {"slope": 0.0, "extra": 0.0})
    assert result.status == Status.DIVERGED and not result.success
    assert result.message.startswith("extra ran off")
    assert jaxqn.resume(fun, result.state).status == Status.DIVERGED
    ridge = lambda p: fun(p) + p["extra"] ** 2
    assert jaxqn.resume(ridge, result.state).success


def test_a_decay_fitted_to_a_line_diverges_and_each_lane_has_its_message():
    decay = lambda p, y: p["size"] * jnp.exp(-p["rate"] * T) + p["level"] - y
    start = {"size": 1.0, "rate": 1.0, "level": 1.0}
    fits = jax.vmap(lambda y: jaxqn.least_squares(decay, start, (y,)))(np.stack([7 - T, 1 / T]))
    assert fits.status.tolist() == [Status.DIVERGED, Status.CONVERGED]
    assert fits.message[0].startswith("level and size ran off")
    assert fits.message[1] == Status.CONVERGED.message
    assert fits.fun[0] < 1e-6  # the best point is kept


def test_a_saturation_curve_fitted_to_a_line_diverges(dtype):
    curve = lambda p, y: p[0] * T / (p[1] + T) - y
    lines = np.geomspace(1e-2, 1e4, 7)[:, None] * T
    assert statuses(curve, jnp.ones(2), lines, solve=jaxqn.least_squares) == {Status.DIVERGED}


def test_scipys_interfaces_report_it():
    with pytest.raises(RuntimeError, match=r"x\[1\] ran off"):
        jaxqn.compat.curve_fit(lambda t, top, half: top * t / (half + t), T, 3 * T)
    fun = lambda x: (1 + (x[0] - 1) ** 2 + np.exp(-x[1]), [2 * (x[0] - 1), -np.exp(-x[1])])
    result = scipy.optimize.minimize(fun, [0, 0], jac=True, method=jaxqn.compat.scipy_method)
    assert result.status == 2 and result.message.startswith("x[1] ran off")


@pytest.mark.one_quick_case
def test_far_answers_with_a_symmetry_or_cancelling_terms_are_successes(dtype):
    rng = np.random.default_rng(0)
    y = 1e6 * (1 + rng.normal(size=(8, 40)))
    dummies = np.c_[np.ones(40), np.eye(2)[np.arange(40) % 2], rng.normal(size=40)]
    years = np.vander(rng.uniform(2000, 2020, 40), 4)
    designs = np.stack([dummies, years] * 4)
    squares = lambda w, X, y: jnp.sum((X @ w - y) ** 2)
    assert statuses(squares, jnp.zeros(4), designs, y) == {Status.CONVERGED}
    product = lambda p, y: jnp.sum((p[0] * p[1] * dummies[:, 3] + p[2] - y) ** 2)
    assert statuses(product, jnp.ones(3), y + 1e7 * dummies[:, 3]) == {Status.CONVERGED}


def test_a_far_scale_beside_an_unused_variable_is_a_success():
    y = 1e4 * np.random.default_rng(0).normal(size=50)
    likelihood = lambda p: jnp.sum(jnp.log(p[0]) + (y / p[0]) ** 2 / 2)
    result = jaxqn.minimize(likelihood, jnp.ones(2))
    assert result.success and np.isclose(result.x[0], np.sqrt(np.mean(y**2)))


ATTAINED = {
    "a far bound": (lambda x: -x[0] + jnp.exp(-x[1]), 0.0, (0, 11), np.exp(-11) - 11),
    "a flat bottom": (lambda x: jnp.maximum(50 - x[0], 0) ** 2 + (x[1] - 1) ** 2 + 1, 0.0, None, 1),
    "a rate that is a sum": (
        lambda x: x.sum() - 2000 * jnp.log(x.sum()), 1.0, None, 2000 * (1 - np.log(2000))
    ),
    "a variance that is a sum": (
        lambda x: 1e6 / x.sum() + jnp.log(x.sum()), 1.0, None, 1 + np.log(1e6)
    ),
    "a huge variance": (
        lambda x: 1e14 / x[0] + jnp.log(x[0]) + (x[1] - 2) ** 2, 1.0, None, 1 + np.log(1e14)
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", ATTAINED)
def test_a_minimum_that_is_attained_far_away_is_a_success(name):
    fun, start, bounds, least = ATTAINED[name]
    result = jaxqn.minimize(fun, np.full(2, start), bounds=bounds)
    assert result.success and np.isclose(result.fun, least, rtol=1e-10)


def squared(residuals):
    return lambda *inputs: jnp.sum(residuals(*inputs) ** 2)


def test_a_sine_fitted_to_a_parabola_diverges_soon():
    """Its best fit is the line that it approaches as the amplitude grows."""
    t, starts = np.linspace(0, 1, 20), 10 ** np.random.default_rng(0).uniform(-1, 0.3, (50, 2))
    fit = lambda x0: jaxqn.least_squares(lambda p: p[0] * jnp.sin(p[1] * t) - t**2, x0)
    fits = jax.vmap(fit)(np.r_[[[1, 0.1]], starts])
    assert set(fits.status.tolist()) == {Status.DIVERGED} and fits.nfev.max() < 500


def test_a_tall_peak_from_ones_succeeds_only_at_the_peak():
    t, rng = np.linspace(-5, 8, 60, dtype=np.float32), np.random.default_rng(0)
    peak = lambda p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]
    truths = np.float32(rng.uniform([2e6, 0.3, 0.8, 1e5], [8e6, 3, 2, 2e6], (100, 4)))
    solve = lambda p: jaxqn.minimize(squared(lambda x: peak(x) - peak(p)), np.ones(4, np.float32))
    found = jax.vmap(solve)(truths)
    right = np.isclose(np.abs(found.x), truths, rtol=1e-3).all(axis=1)
    assert right[found.success].all() and found.success.sum() >= 90


def test_a_tiny_least_value_is_no_divergence(dtype):
    solve = lambda a: jaxqn.minimize(lambda x: jnp.exp(-x) + x * jnp.exp(-a), 0.0)
    found = jax.vmap(solve)(a := jnp.linspace(20, 65, 46))
    assert found.success.all() and np.allclose(found.x, a, rtol=1e-5)


@pytest.mark.one_quick_case
def test_the_minimum_of_a_decay_in_units_twelve_decades_apart_is_a_success(dtype):
    rng = np.random.default_rng(0)
    units, y = 10 ** rng.uniform(-6, 6, (100, 3)), 2 * np.exp(-T) + 0.5
    decay = lambda p: p[0] * jnp.exp(-p[1] * T) + p[2] - y
    solve = lambda x0, unit: jaxqn.minimize(squared(lambda x: decay(x / unit)), x0)
    found = jax.vmap(solve)(units * rng.uniform(0.7, 2, units.shape), units)
    right = np.isclose(found.x / units, [2, 1, 0.5], rtol=1e-3).all(axis=1)
    assert found.success[right].all() and right.sum() >= 95


@pytest.mark.one_quick_case
def test_a_slow_convex_regression_with_weak_weights_is_a_success(dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 1000, 6))
    X[..., 1] = X[..., 0] + 10 ** rng.uniform(-2.5, -1, (40, 1)) * X[..., 1]
    counts = rng.poisson(np.exp(X[..., 0] / 2 - X[..., 3] / 3))
    poisson = lambda w, X, counts: jnp.sum(jnp.exp(X @ w) - counts * (X @ w))
    X *= 10 ** rng.uniform(-4, 0, (40, 1, 6))
    assert statuses(poisson, jnp.ones(6), X, counts) == {Status.CONVERGED}


@pytest.mark.one_quick_case
def test_an_amplitude_that_a_delay_makes_redundant_is_a_success(dtype):
    rng = np.random.default_rng(0)
    y = 10 ** rng.uniform(-3, 7, (50, 1)) * (np.exp(-T) + 0.02 * rng.normal(size=(50, T.size)))
    delayed = squared(lambda p, y: p[0] * jnp.exp(-p[1] * (T - p[2])) - y)
    assert statuses(delayed, jnp.ones(3), y) == {Status.CONVERGED}


def test_a_verdict_does_not_follow_x_across_a_plateau():
    """The peak begins far outside the data, where f ignores its height."""
    t = np.linspace(-5, 8, 60, dtype="float32")
    y = 37 * np.exp(-(((t - 3.5) / 0.58) ** 2) / 2) + 8
    peak = lambda p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] - y
    starts = np.c_[np.full(200, 12), np.linspace(10.3, 10.6, 200), [[0.193, 2.7]] * 200]
    with enable_x64(False):
        fits = jax.jit(jax.vmap(lambda x0: jaxqn.least_squares(peak, x0)))(starts.astype("f4"))
    level = fits.fun > 0.99 * y.size * y.var() / 2  # a constant fits about as well
    assert not np.any(fits.success & level & (np.abs(fits.x[:, 0]) > 1e6))


def test_a_minimum_at_zero_in_mixed_units_is_no_plateau():
    """There exp(x) − 1 is exactly 0 over any short probe."""
    units = 10 ** np.random.default_rng(0).uniform(-8, 8, (20, 12))
    raydan = lambda x, units: jnp.sum(jnp.exp(x / units) - x / units)
    assert all(jaxqn.minimize(raydan, row, row).success for row in units)


def test_the_huge_coefficient_of_a_tiny_column_is_no_divergence():
    for family in ("logistic", "poisson", "robust"):
        verdicts = [
            disguised.regression((family, "tiny column", 5, "float64", k)) for k in range(4)
        ]
        assert {verdict for verdict, *_ in verdicts} == {"right"}

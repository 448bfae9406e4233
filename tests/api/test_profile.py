"""`profile`, against closed forms, iminuit's MINOS and lmfit's `conf_interval`."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxqn
from jaxqn._implicit import student
from tests.common import close, enable_x64, sample

T = np.linspace(0, 4, 15)
Y = 3 * np.exp(-0.8 * T) + 0.5 + 0.2 * np.random.default_rng(0).normal(size=15)
START = {"a": 1.0, "c": 0.0, "k": 1.0}


def decay(p):
    return (p["a"] * jnp.exp(-p["k"] * T) + p["c"] - Y) / 0.2


def within(actual, expected, share):
    """Of the width of each interval."""
    actual, expected = (np.array([jax.tree.leaves(end) for end in e]) for e in (actual, expected))
    close((actual - expected) / (expected[1] - expected[0]), 0, share)


@pytest.mark.one_quick_case
def test_counts_that_are_mixed_in_any_units(dtype):
    """The first variable is a rate, and the others follow it along a curve."""
    rng = np.random.default_rng(0)
    counts, units = rng.integers(2, 30, 200), 10 ** rng.uniform(-3, 3, (200, 2))

    def ends(count, units):
        def fun(x):
            rate, other = x / units
            return rate - count * jnp.log(rate) + (other - jnp.sqrt(rate)) ** 2

        found = jaxqn.profile(fun, jaxqn.minimize(fun, 5 * units), sigmas=2)
        return jnp.stack(found)[:, 0] / units[0]

    found = jax.jit(jax.vmap(ends))(jnp.asarray(counts, dtype), jnp.asarray(units, dtype))
    excess = lambda rate, k: rate - k - k * np.log(rate / k) - 2
    roots = lambda k: [scipy.optimize.brentq(excess, k, far, (k,)) for far in (1e-9, 200)]
    within([*found.T], [*np.array([*map(roots, counts)]).T], 1e-3 if dtype == "float32" else 1e-7)


@pytest.mark.parametrize("covariance", sample([False, "absolute"], False))
def test_a_straight_line_has_students_intervals(covariance):
    X = np.c_[np.ones(15), T]
    residuals = lambda p: X @ p - Y
    fit = jaxqn.least_squares(residuals, jnp.zeros(2), covariance=covariance)
    best, (squares,), *_ = np.linalg.lstsq(X, Y)
    factor = scipy.stats.t.ppf(scipy.stats.norm.cdf(2), 13) * (squares / 13) ** 0.5
    half = (2 if covariance else factor) * np.diag(np.linalg.inv(X.T @ X)) ** 0.5
    within(jaxqn.profile(residuals, fit, sigmas=2), (best - half, best + half), 1e-7)


def test_bounds_fixed_values_and_no_limit():
    def fun(p):
        levels_out = 0.3 * (1 - jnp.exp(1 - p["open"])) ** 2
        return levels_out + (p["bounded"] - p["held"]) ** 2 / 2 + (p["a"] + p["b"]) ** 2

    start = {"open": 0.5, "bounded": 2.0, "held": 2.0, "a": 1.0, "b": 1.0}
    result = jaxqn.minimize(fun, start, bounds=({"bounded": 1.5}, None), fixed={"held": True})
    lower, upper = jaxqn.profile(fun, result)
    least = 1 - np.log(1 + (0.5 / 0.3) ** 0.5)
    close(lower, {"open": least, "bounded": 1.5, "held": 2, "a": -np.inf, "b": -np.inf}, 1e-6)
    close(upper, {"open": np.inf, "bounded": 3, "held": 2, "a": np.inf, "b": np.inf}, 1e-6)


@pytest.mark.exhaustive
def test_the_edge_of_the_domain():
    def ends(root):
        fun = lambda v: (root - jnp.sqrt(v)) ** 2 / 2
        return jaxqn.profile(fun, jaxqn.minimize(fun, 1.0))

    roots = jnp.linspace(0.1, 0.9, 100)
    close(jax.vmap(ends)(roots), (0, (1 + roots) ** 2), 1e-7)


@pytest.mark.exhaustive
def test_a_component_that_may_vanish_has_no_limits():
    rng = np.random.default_rng(24)  # one for which a single normal lies within the rise
    data, pdf = 2.5 * (rng.random(80) < 0.3) + rng.normal(size=80), jax.scipy.stats.norm.pdf
    density = lambda p: (
        p["w"] * pdf(data, p["a"], p["s"]) + (1 - p["w"]) * pdf(data, p["b"], p["s"])
    )
    fun, start = lambda p: -jnp.sum(jnp.log(density(p))), {"w": 0.3, "a": 2.5, "b": 0.0, "s": 1.0}
    result = jaxqn.minimize(fun, start, bounds=({"w": 0, "s": 0.1}, {"w": 1}))
    assert fun({"w": 0, "a": 0, "b": data.mean(), "s": data.std()}) < result.fun + 2
    lower, upper = jaxqn.profile(fun, result, sigmas=2)
    assert [lower["a"], lower["b"], upper["a"], upper["b"]] == [-np.inf, -np.inf, np.inf, np.inf]


@pytest.mark.exhaustive
def test_constraints():
    fun = lambda x: jnp.sum((x - jnp.array([1, 2, 0.0])) ** 2) / 2
    rows = [
        jaxqn.Constraint(lambda x: x[0] + x[1], equals=1),
        jaxqn.Constraint(lambda x: x[2] ** 3 + x[2], upper=0.625),
    ]
    lower, upper = jaxqn.profile(fun, jaxqn.minimize(fun, jnp.zeros(3), constraints=rows))
    half = 0.5**0.5
    close((lower, upper), (np.array([-half, 1 - half, -1]), np.array([half, 1 + half, 0.5])), 1e-6)


@pytest.mark.exhaustive
def test_a_lower_minimum_and_another_function_are_reported():
    wells = lambda x: 0.2 * (x**2 - 1) ** 2 + 0.1 * x
    result = jaxqn.minimize(wells, 1.0, max_step=0.05)
    assert result.x > 0
    with pytest.warns(RuntimeWarning, match="lower minimum"):
        assert np.isnan(jaxqn.profile(wells, result)).all()
    with pytest.raises(ValueError, match="Pass those of the solve"):
        jaxqn.profile(lambda x: wells(x) + 1, result)


@pytest.mark.exhaustive
@pytest.mark.parametrize("sigmas", [1, 2])
def test_minos(sigmas):
    iminuit = pytest.importorskip("iminuit")
    fun = jax.jit(lambda p: jnp.sum(decay(p) ** 2) / 2)
    peer = iminuit.Minuit(lambda a, c, k: float(fun({"a": a, "c": c, "k": k})), **START)
    peer.errordef, peer.tol = sigmas**2 / 2, 1e-5
    errors = peer.migrad().minos().merrors
    ends = [{k: peer.values[k] + getattr(errors[k], s) for k in START} for s in ("lower", "upper")]
    within(jaxqn.profile(fun, jaxqn.minimize(fun, START), sigmas=sigmas), ends, 1e-3)
    fit = jaxqn.least_squares(decay, START, covariance="absolute")
    within(jaxqn.profile(decay, fit, sigmas=sigmas), ends, 1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("sigmas", [1, 2])
def test_lmfit(sigmas):
    lmfit = pytest.importorskip("lmfit")
    peer = lmfit.Minimizer(lambda p: np.array(decay(p.valuesdict())), lmfit.create_params(**START))
    found = lmfit.conf_interval(peer, peer.minimize(), sigmas=[sigmas])
    ends = [{k: found[k][side][1] for k in START} for side in (0, 2)]
    within(jaxqn.profile(decay, jaxqn.least_squares(decay, START), sigmas=sigmas), ends, 1e-3)


def test_students_quantiles_are_scipys(dtype):
    dof, sigmas = np.meshgrid([1, 2, 3, 7.5, 30, 1e3, 1e7], [0.1, 1, 2, 5, 8])
    found = jax.vmap(student.quantile)(*(jnp.asarray(a.ravel(), dtype) for a in (dof, sigmas)))
    known = scipy.stats.t.isf(scipy.stats.norm.sf(sigmas), dof).ravel()
    close(found / known, 1, 1e-4 if dtype == "float32" else 1e-9)


def line(p, y=Y):
    return p[0] + p[1] * T - y


def test_known_errors_stay_known_after_resume():
    part = jaxqn.least_squares(line, jnp.zeros(2), covariance="absolute", max_iter=0)
    fit, X = jaxqn.resume(line, part.state), np.c_[np.ones(15), T]
    half = np.diag(np.linalg.inv(X.T @ X)) ** 0.5
    within(jaxqn.profile(line, fit), (fit.x - half, fit.x + half), 1e-7)


@pytest.mark.exhaustive
def test_a_fits_profile_can_be_exported():
    ends = lambda y: jaxqn.profile(line, jaxqn.least_squares(line, jnp.zeros(2), y), y)
    known = scipy.stats.linregress(T, Y)
    half = known.stderr * scipy.stats.t.ppf(scipy.stats.norm.cdf(1), 13)
    lower, upper = jax.export.export(jax.jit(ends))(Y).call(Y)
    close((lower[1], upper[1]), (known.slope - half, known.slope + half), 1e-7)


@pytest.mark.exhaustive
def test_a_fits_profile_where_only_this_thread_has_float64():
    known = scipy.stats.linregress(T, Y)
    half = known.stderr * scipy.stats.t.ppf(scipy.stats.norm.cdf(1), 13)
    jax.config.update("jax_enable_x64", False)
    try:
        with enable_x64(True):
            lower, upper = jaxqn.profile(line, jaxqn.least_squares(line, jnp.zeros(2)))
    finally:
        jax.config.update("jax_enable_x64", True)
    close((lower[1], upper[1]), (known.slope - half, known.slope + half), 1e-7)


@pytest.mark.exhaustive
def test_after_a_failure_the_function_is_never_called_at_nan():
    seen = []

    def watched(p):
        jax.debug.callback(seen.append, p)
        return jnp.exp(p) - Y

    fit = jaxqn.least_squares(watched, 3.0, max_iter=1, covariance=True)
    with pytest.warns(RuntimeWarning, match="did not succeed"):
        assert np.isnan([fit.stderr, *jaxqn.profile(watched, fit)]).all()
    assert np.isfinite(seen).all()


def test_only_the_chosen_variables(dtype):
    f = lambda p: jnp.sum((p["a"] - p["b"]) ** 2) / 2 + 2 * (p["b"] + 1) ** 2 + p["c"] ** 2
    start, bounds = {"a": jnp.ones(3), "b": 1.0, "c": 2.0}, ({"b": 0}, None)
    result = jaxqn.minimize(f, start, bounds=bounds, fixed={"c": True}, covariance=True)
    assert "jaxqn.profile(fun, result, only=" in str(result)
    only = {"a": np.array([False, True, False]), "b": True}
    every, some = jaxqn.profile(f, result), jaxqn.profile(f, result, only=only)
    for whole, part in zip(every, some, strict=True):
        expected = {"a": np.where(only["a"], whole["a"], np.nan), "b": whole["b"], "c": np.nan}
        close(part, expected, 1e-3)
    close((some[0]["b"], some[1]["b"]), (0, 1.25**0.5 - 1), 1e-3)
    with pytest.raises(ValueError, match="no variable that is free"):
        jaxqn.profile(f, result, only={"c": True})
    with pytest.raises(ValueError, match="only does not match"):
        jaxqn.profile(f, result, only="b")


@pytest.mark.exhaustive
def test_only_under_jit():
    f = lambda x: jnp.sum((x * jnp.arange(1, 101)) ** 2) / 2
    ends = lambda x0: jaxqn.profile(f, jaxqn.minimize(f, x0), only=np.arange(100) == 3)[1]
    close(jax.jit(ends)(jnp.ones(100)), np.where(np.arange(100) == 3, 0.25, np.nan), 1e-6)

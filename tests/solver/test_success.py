"""Success means a minimum: in any units, at saddles, at bounds and under noise."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from benchmarks.audits import disguised
from benchmarks.problems import regressions
from jaxqn import Status
from tests.common import METHODS, close, enable_x64, rosenbrock, sample

pytestmark = pytest.mark.optimized


def fit(model, truth, start, **options):
    y = model(jnp.array(truth))
    result = jaxqn.minimize(lambda p: jnp.sum((model(p) - y) ** 2), jnp.array(start), **options)
    assert result.success
    np.testing.assert_allclose(result.x, truth, rtol=1e-3)
    return result


@pytest.mark.parametrize("method", sample(["auto", *METHODS], "auto"))
def test_one_column_in_large_units(method, dtype):
    k, c = np.arange(1, 201), 2e6 if dtype == "float32" else 2e11
    X, truth = np.c_[k**0, c * k / 200, 0.05 + 0.03 * np.sin(k**2)], np.array([3, 3 / c, 4])
    fun = lambda b, X, y: jnp.sum(jnp.exp(X @ b) - y * (X @ b))
    result = jaxqn.minimize(fun, jnp.zeros(3), (X, np.exp(X @ truth)), method=method)
    assert result.success
    np.testing.assert_allclose(result.x, truth, rtol=1e-3)


@pytest.mark.parametrize("n", sample([2, 6, 40, 200], 6))
def test_disguised_regressions(n, dtype):
    for family, disguise in itertools.product(regressions.FAMILIES, regressions.DISGUISES):
        verdict, *rest = disguised.regression((family, disguise, n, dtype, 100))
        assert verdict == "right", (family, disguise, rest)


def test_a_narrow_valley_under_vmap():
    with enable_x64(False):
        t = jnp.r_[6e4, 1e6, jnp.geomspace(3e4, 1.5e6, 200).round()][:, None] + jnp.arange(100)
        fun = lambda b, t: jnp.sum((b[0] + b[1] * t - (2 * (t - t[0]) + 1)) ** 2)
        result = jax.vmap(lambda t: jaxqn.minimize(fun, jnp.zeros(2), t))(t)
    assert result.success.all()
    np.testing.assert_allclose(result.x[:2, 1], 2, rtol=1e-3)
    # At t = 1.5e6 the rounding of bt is 0.25, an eighth of b.
    np.testing.assert_allclose(result.x[:, 1], 2, rtol=1e-2)


@pytest.mark.exhaustive
def test_tiny_values_far_apart_units_and_a_slow_crawl():
    with enable_x64(False):
        t, w, x = jnp.linspace(6500, 6620, 100), jnp.logspace(1, 5, 40), jnp.linspace(77, 760, 14)
        peak = lambda p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)
        impedance = lambda p: jnp.log(p[0]) - jnp.log(1 + (w * p[0] * p[1]) ** 2) / 2
        for model, truth, start in (
            (peak, (3e-13, 6563, 8), (2e-13, 6560, 10)),
            (impedance, (2e9, 3e-12), (1e9, 1e-12)),
            (lambda p: p[0] * (1 - jnp.exp(-p[1] * x)), (239, 5.5e-4), (250, 5e-4)),
            (lambda p: p[0] * p[1] * x / (1 + p[1] * x), (437, 3.02e-4), (450, 3e-4)),
        ):
            assert fit(model, truth, start).nfev < 150


@pytest.mark.exhaustive
def test_negative_curvature_in_a_valley_is_no_success():
    x = jnp.linspace(50, 125, 16)
    model = lambda b: b[0] * jnp.exp(b[1] / (x + b[2]))  # NIST's MGH10, and its first start
    fit(model, (5.6e-3, 6181.3, 345.2), (2.0, 4e5, 2.5e4))


@pytest.mark.parametrize("n", sample([2, 200], 2))
def test_saddles_and_maxima_are_left(n, dtype):
    def fun(x, case):
        a, b = x[:2]
        cases = [(a**2 - 1) ** 2 + b**2, (a * b - 2) ** 2, (a**2 + b**2 - 1) ** 2]
        return jnp.stack(cases)[case] + jnp.sum(x[2:] ** 2)

    for case, b in ((0, 1), (0, 0), (1, 0), (2, 0)):
        result = jaxqn.minimize(fun, jnp.zeros(n).at[1].set(b), case)
        assert result.success
        assert result.fun < 1e-10


@pytest.mark.parametrize("rank", sample([1, 20], 1))
def test_a_saddle_in_a_corner_of_the_box_is_left(rank):
    fun = lambda W: jnp.sum((W[0] @ W[1].T - 1) ** 2)
    result = jaxqn.minimize(fun, jnp.zeros((2, 5, rank)), bounds=(0, None))
    assert result.success
    assert result.fun < 1e-20


@pytest.mark.parametrize("n", sample([6, 200], 6))
def test_directions_that_f_ignores_are_a_success_and_stay_put(n, dtype):
    p = np.random.default_rng(0).dirichlet(np.full(n - 1, 5.0))
    result = jaxqn.minimize(lambda x: -jnp.sum(p * jax.nn.log_softmax(x[1:])), jnp.ones(n))
    assert result.success
    np.testing.assert_allclose(jax.nn.softmax(result.x[1:]), p, rtol=1e-3)
    assert result.x[0] == 1
    assert abs(result.x.mean() - 1) < 1


def test_a_maximum_at_which_x_and_f_are_zero_is_left(dtype):
    fun = lambda x, unit: (x / unit) ** 4 - (x / unit) ** 2
    for unit in (1.0, 1e-6, 1e6):
        assert jaxqn.minimize(fun, 0.0, unit).fun == pytest.approx(-0.25)


@pytest.mark.parametrize("size", sample([8, 40], 8))
def test_a_factorisation_from_zeros_passes_every_saddle(size):
    fun = lambda p, M: jnp.sum((p[0] @ p[1].T - M) ** 2)
    for seed in range(6):
        U, V = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, size, 3)))[0]
        with enable_x64(False):
            result = jaxqn.minimize(fun, jnp.zeros((2, size, 3)), U * [1, 0.6, 0.4] @ V.T)
        assert result.success
        assert result.fun < 1e-8


@pytest.mark.exhaustive
def test_a_flat_variable_does_not_hide_the_slope_of_another():
    def mixture(p, y):
        weights, means, logs = p
        terms = jax.nn.log_softmax(weights) - logs - ((y[:, None] - means) / jnp.exp(logs)) ** 2 / 2
        return -jnp.sum(jax.nn.logsumexp(terms, axis=1))

    y = np.random.default_rng(3).normal(1200, 250, 400)
    with enable_x64(False):
        result = jaxqn.minimize(mixture, jnp.zeros((3, 2)), y, method="lbfgs")
    assert result.fun < 400 * (np.log(y.std()) + 0.5) + 0.01  # the best single Gaussian's


@pytest.mark.exhaustive
def test_a_coarse_leaf_does_not_coarsen_the_others():
    fun = lambda p: rosenbrock(p[0]) + (p[1].astype(float) - 1) ** 2
    result = jaxqn.minimize(fun, (jnp.array([-1.2, 1]), jnp.bfloat16(1)))
    close(result.x[0], np.ones(2), 1e-6)


def test_a_variable_that_runs_onto_a_plateau_has_diverged(dtype):
    result = jaxqn.minimize(lambda x: 1 + (x[0] - 1) ** 2 + jnp.exp(x[1]), jnp.zeros(2))
    assert result.status == jaxqn.Status.DIVERGED
    close((result.fun, result.x[0]), (1, 1), 1e-5)


def test_an_infinite_slope_at_a_bound(dtype):
    fun, lower = lambda x: jnp.sqrt(x[0]) + (x[1] - 2) ** 2, jnp.array([0, -np.inf])
    for start in ((0.2, 2.2), (1, 5), (0, 5)):
        result = jaxqn.minimize(fun, jnp.array(start, float), bounds=(lower, None))
        assert result.success
        close(result.x, np.array([0, 2]), 1e-6)
        assert result.grad[0] == np.inf


def test_a_noisy_likelihood_ends_soon_and_in_success(dtype):
    t = np.linspace(0, 10, 60)
    y = np.sin(t) + 0.01 * np.sin(np.arange(1, 61) ** 2)

    def fun(logs):
        amplitude, length, noise = jnp.exp(logs)
        K = amplitude**2 * jnp.exp(-(((t[:, None] - t) / length) ** 2) / 2)
        L = jnp.linalg.cholesky(K + noise**2 * jnp.eye(60))
        z = jax.scipy.linalg.solve_triangular(L, jnp.asarray(y), lower=True)
        return z @ z / 2 + jnp.sum(jnp.log(jnp.diag(L)))

    result = jaxqn.minimize(fun, jnp.zeros(3))
    assert result.success
    assert result.nfev < 150
    with enable_x64(True):
        assert fun(np.asarray(result.x, float)) == pytest.approx(-221.7465, abs=0.1)


def test_every_probe_is_counted_and_a_tolerance_that_is_met_needs_none():
    calls = []

    def on_host(x):
        calls.append(x)
        return np.sum(np.square(x)), 2 * np.asarray(x)

    fun = lambda x: jax.pure_callback(on_host, (x[0], x), x)
    for options, count in (({}, 4), ({"gtol": 1e-8}, 1)):
        calls.clear()
        result = jaxqn.minimize(fun, jnp.zeros(3), has_grad=True, **options)
        assert (result.status, result.nit, result.nfev) == (Status.CONVERGED, 0, count)
        assert len(calls) == count


def test_resuming_on_another_problem_solves_that_one():
    fun = lambda x, c: rosenbrock(x) + c * x @ x
    result = jaxqn.resume(fun, jaxqn.minimize(fun, jnp.zeros(2), 0.0, max_iter=20).state, 10.0)
    assert result.success
    close((result.fun, result.grad), (fun(result.x, 10.0), np.zeros(2)), 1e-9)
    assert result.fun == pytest.approx(0.9097, abs=1e-4)


@pytest.mark.parametrize("start", [0, 1])
def test_a_probe_that_is_far_too_long_does_not_loosen_the_large_check(start, dtype):
    n, rng, decades = 200, np.random.default_rng(0), {"float32": 8, "float64": 20}[dtype]
    answer = jnp.asarray(rng.normal(size=n))
    units = jnp.where(jnp.arange(n) % 2, 10.0**-decades, 10.0**decades)

    def chain(x):
        r = x * units - answer
        return jnp.sum(r**2) + jnp.sum(jnp.diff(r) ** 2)

    result = jaxqn.minimize(chain, start / units)
    assert result.success
    close(result.x * units, answer, 1e-4)


def test_a_variable_behind_stop_gradient_stays_where_it_is(dtype):
    def f(x, target):
        held = jax.lax.stop_gradient(x[1])
        return jnp.log1p((x[0] - target + held) ** 2) + (x[2] - x[0] * (1 + held)) ** 2 + held

    for target in np.linspace(0.5, 3, 10):
        result = jaxqn.minimize(f, jnp.zeros(3), (target,))
        assert result.success and result.x[1] == 0
        np.testing.assert_allclose(result.x[::2], target, rtol=1e-3)

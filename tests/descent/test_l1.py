"""`l1=`, against scikit-learn, the optimality conditions and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import linear_model

import jaxqn
from benchmarks.audits.derivatives import exact_lasso
from tests.common import close, sample


def regression(m, n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(m, n)) + 0.5 * rng.normal(size=(m, 1))
    return X, X[:, :4] @ [2, -1, 0.5, 1] + 3 + 0.5 * rng.normal(size=m)


def agree(actual, expected):
    assert np.array_equal(actual != 0, expected != 0)
    close(actual, expected, 1e-6)


@pytest.mark.parametrize("n", sample([12, 400], 12))
def test_a_batch_of_lassos_with_an_intercept(n):
    (X, y), alphas = regression(60, n), np.geomspace(1, 0.02, 6)
    residuals = lambda p: X @ p["w"] + p["b"] - y
    start = {"w": jnp.zeros(n), "b": 0.0}
    fits = jax.vmap(lambda a: jaxqn.least_squares(residuals, start, l1={"w": 60 * a}))(alphas)
    assert fits.success.all()
    assert fits.active is None
    for k, alpha in enumerate(alphas):
        peer = linear_model.Lasso(alpha, tol=1e-14, max_iter=10**6).fit(X, y)
        agree(fits.x["w"][k], peer.coef_)
        misfit = peer.predict(X) - y
        close(fits.fun[k], misfit @ misfit / 2 + 60 * alpha * np.abs(peer.coef_).sum(), 1e-10)
    close(fits.grad["w"], 0, 1e-5)


@pytest.mark.exhaustive
def test_a_positive_elastic_net():
    X, y = regression(60, 200)
    fun = lambda w: jnp.mean((X @ w - y) ** 2) / 2 + 0.03 * w @ w / 2
    result = jaxqn.minimize(fun, jnp.ones(200), l1=0.07, bounds=(0, None))
    options = {"l1_ratio": 0.7, "positive": True, "fit_intercept": False, "max_iter": 10**6}
    agree(result.x, linear_model.ElasticNet(0.1, tol=1e-14, **options).fit(X, y).coef_)


@pytest.mark.exhaustive
def test_a_logistic_regression():
    X, y = regression(200, 30)
    signs = np.sign(y - 3)
    fun = lambda w: jnp.sum(jax.nn.softplus(-signs * (X @ w)))
    options = {"solver": "saga", "fit_intercept": False, "tol": 1e-12, "max_iter": 10**5}
    peer = linear_model.LogisticRegression(l1_ratio=1, C=1 / 4, **options).fit(X, signs)
    agree(jaxqn.minimize(fun, jnp.zeros(30), l1=4.0).x, peer.coef_[0])


@pytest.mark.parametrize("bounded", sample([True, False], True))
def test_minima_that_are_built_in_any_units(bounded, dtype):
    rng, shape = np.random.default_rng(0), (300, 8)
    root, units = rng.normal(size=(*shape, 8)), 10 ** rng.uniform(-3, 3, shape)
    A = root @ root.transpose(0, 2, 1) / 8 + np.eye(8) / 4
    best, weights = rng.normal(size=shape) * (rng.random(shape) < 0.5), rng.uniform(0.1, 2, shape)
    pressed = bounded & (best > 0.8)
    g = -weights * np.where(best, np.sign(best), rng.uniform(-0.9, 0.9, shape)) - pressed
    upper = np.where(pressed, best, np.inf)

    def solve(A, best, g, weights, upper, units, x0):
        fun = lambda x: (d := x / units - best) @ (g + A @ d / 2)
        bounds = (None, upper * units) if bounded else None
        return jaxqn.minimize(fun, x0 * units, l1=weights / units, bounds=bounds)

    data = A, best, g, weights, upper, units, 5 * rng.normal(size=shape)
    found = jax.vmap(solve)(*(jnp.asarray(a, dtype) for a in data))
    assert found.success.all()
    assert np.array_equal(found.x == 0, best == 0)
    close(found.x / units, best, 10 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("mode", sample([jax.jacrev, jax.jacfwd], jax.jacrev))
def test_derivatives_by_the_penalty(mode):
    X, y = regression(60, 12)

    def solve(penalty):
        fit = jaxqn.least_squares(lambda w: X @ w - y, jnp.zeros(12), l1=penalty)
        return (fit.x, fit.fun), fit.x

    (dx, df), x = mode(solve, has_aux=True)(30.0)
    expected, kept = np.zeros(12), np.flatnonzero(x)
    assert 0 < len(kept) < 12
    expected[kept] = -np.linalg.solve(X[:, kept].T @ X[:, kept], np.sign(x[kept]))
    close((dx, df), (expected, np.abs(x).sum()), 1e-10)


@pytest.mark.parametrize("start", sample([0.0, 1.0], 0.0))
def test_a_tiny_penalty_on_more_variables_than_data(start):
    rng = np.random.default_rng(0)
    X, truth = rng.normal(size=(75, 300)), np.r_[100 * rng.normal(size=12), np.zeros(288)]
    result = jaxqn.least_squares(lambda w: X @ w - X @ truth, jnp.full(300, start), l1=1e-4)
    assert result.success
    agree(result.x, exact_lasso(X, X @ truth, 1e-4)[0])
    close(result.x, truth, 1e-3)


@pytest.mark.exhaustive
def test_a_solve_cut_short_on_its_way_to_a_tiny_penalty():
    X, y = regression(20, 60)
    fun = lambda w: jnp.sum((X @ w - y) ** 2) / 2
    solve = lambda **options: jaxqn.minimize(fun, jnp.zeros(60), l1=1e-5, **options)
    cut, best = solve(max_iter=15), exact_lasso(X, y, 1e-5)[0]
    close(cut.fun, fun(cut.x) + 1e-5 * np.abs(cut.x).sum(), 1e-12)
    close((cut.grad - jax.grad(fun)(cut.x))[cut.x != 0], 1e-5 * np.sign(cut.x[cut.x != 0]), 1e-10)
    close(jaxqn.resume(fun, cut.state, max_iter=15).x, solve(max_iter=30).x, 1e-9)
    agree(jaxqn.resume(fun, cut.state).x, best)
    agree(solve(gtol=1e-10).x, best)


@pytest.mark.exhaustive
def test_a_tiny_penalty_does_not_pull_a_product_into_the_minimum_at_zero():
    result = jaxqn.least_squares(lambda p: p[0] * p[1] - 1, jnp.full(2, 30.0), l1=1e-4)
    close(result.x, np.sqrt(1 - 1e-4), 1e-6)


@pytest.mark.exhaustive
def test_multistart_resume_and_a_tolerance():
    centre = jnp.array([3, 0.5, -2.0])
    fun, shrunk = lambda x: jnp.sum(jnp.cosh(x - centre)), centre - np.arcsinh(1) * np.sign(centre)
    expected, starts = shrunk.at[1].set(0), np.random.default_rng(0).normal(size=(5, 3))
    runs = jaxqn.multistart(fun, starts, l1=1.0).runs
    close((runs.x, runs.grad), (np.tile(expected, (5, 1)), 0), 1e-7)
    cut = jaxqn.minimize(fun, -centre, l1=1.0, max_iter=2)
    assert jaxqn.resume(fun, cut.state).nfev == jaxqn.minimize(fun, -centre, l1=1.0).nfev
    close(jaxqn.minimize(fun, jnp.array([3, 0, 0.0]), l1=1.0, gtol=1e-9).x, expected, 1e-8)


@pytest.mark.exhaustive
def test_the_value_counts_what_is_fixed():
    def value(start):
        fun = lambda p: jnp.sum((p["w"] - 3) ** 2) / 2
        return jaxqn.minimize(
            fun, start, l1=2.0, fixed={"w": np.array([True, False]), "b": True}
        ).fun

    found = jax.value_and_grad(value)({"w": jnp.array([5.0, 0]), "b": -1.0})
    close(found, (4 + 2 * 7, {"w": np.array([4, 0]), "b": -2}), 1e-12)


@pytest.mark.exhaustive
def test_a_failure_at_a_kink_points_to_l1():
    X, y = regression(60, 12)
    result = jaxqn.minimize(
        lambda w: jnp.sum((X @ w - y) ** 2) + 60 * jnp.abs(w).sum(), jnp.ones(12)
    )
    assert not result.success
    assert "l1=" in result.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"l1": -1.0}, "at least 0"),
        ({"l1": jnp.ones(3)}, "does not match"),
        ({"l1": 1.0, "covariance": True}, "no covariance"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.minimize(lambda x: x @ x, jnp.ones(2), **options)

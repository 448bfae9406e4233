"""Error bars, against statsmodels and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.common import close

RNG = np.random.default_rng(0)
X = np.c_[np.ones(200), RNG.normal(size=(200, 2))]
Y = X @ [1, 2, -1] + RNG.normal(size=200)
LINE = np.sqrt(np.diag(np.linalg.inv(X.T @ X)))


def fit(solver, residuals, x0, **options):
    if solver == "least_squares":
        return jaxqn.least_squares(residuals, x0, covariance="absolute", **options)
    fun = lambda x: jnp.sum(residuals(x) ** 2) / 2
    return jaxqn.minimize(fun, x0, covariance=True, **options)


both_solvers = pytest.mark.parametrize("solver", ["least_squares", "minimize"])


@pytest.mark.exhaustive
def test_a_poisson_regression_in_raw_units(dtype):
    from statsmodels.api import Poisson

    units, counts = (
        np.array([1, 1e5, 1e-3]),
        np.random.default_rng(1).poisson(np.exp(X / 2).prod(1)),
    )
    known, raw = Poisson(counts, X).fit(disp=False), (X * units).astype(dtype)
    fun = lambda b: jnp.sum(jnp.exp(raw @ b) - counts * (raw @ b))
    result = jaxqn.minimize(fun, jnp.zeros(3), covariance=True)
    close(result.stderr * units / known.bse, 1, 1e-4 if dtype == "float32" else 1e-8)


@pytest.mark.exhaustive
@both_solvers
def test_what_the_data_do_not_determine_has_an_infinite_error(solver, dtype):
    A, y = X.astype(dtype), Y.astype(dtype)
    residuals = lambda p: A @ jnp.array([p[0], p[1] * p[2], p[3] + 1e3 * p[4]]) - y
    starts = np.random.default_rng(0).uniform(0.5, 2, (20, 6)).astype(dtype)
    found = jax.jit(jax.vmap(lambda x0: fit(solver, residuals, x0)))(starts)
    assert np.isinf(found.stderr[:, 1:]).all()
    close(found.stderr[:, 0] / LINE[0], 1, 1e-4)
    assert str(jax.tree.map(lambda a: a[0], found)).count("not determined") == 5


@pytest.mark.exhaustive
@both_solvers
def test_a_variable_at_a_bound_is_left_out(solver):
    found = fit(solver, lambda p: X @ p - Y, jnp.ones(3), bounds=(0, None))
    close(found.covariance, np.pad(np.linalg.inv(X[:, :2].T @ X[:, :2]), (0, 1)), 1e-10)
    assert ["x[2]", "0", "at", "a", "bound"] in map(str.split, str(found).splitlines())


@pytest.mark.exhaustive
@both_solvers
def test_a_failure_has_no_errors_and_errors_have_no_derivative(solver):
    solve = lambda t, k: fit(solver, lambda p: X @ p - t * Y, jnp.ones(3), max_iter=k).stderr
    errors, slopes = jax.jit(jax.vmap(lambda k: jax.jvp(lambda t: solve(t, k), (1.0,), (1.0,))))(
        jnp.array([1, 99])
    )
    close(errors, np.array([np.nan * LINE, LINE]), 1e-10)
    assert np.isnan(slopes).all()


@pytest.mark.exhaustive
@both_solvers
def test_a_size_at_its_bound_leaves_its_rate_undetermined(solver, dtype):
    t = jnp.linspace(0, 3, 20)
    residuals = lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - t
    found = fit(solver, residuals, jnp.ones(3), bounds=([0, 0.5, 0], [9, np.inf, 9]))
    close(found.stderr, np.array([0, np.inf, 20**-0.5]), 1e-5)


@pytest.mark.exhaustive
def test_no_degrees_of_freedom_and_a_saddle():
    assert np.isinf(
        jaxqn.least_squares(lambda x: x - 1, jnp.zeros(2), covariance=True).stderr
    ).all()
    saddle = jaxqn.minimize(
        lambda x: x[0] * x[1] - x[0] ** 2, jnp.zeros(2), gtol=1, covariance=True
    )
    assert not np.isfinite(saddle.stderr).any()

"""The custom method for scipy.optimize.minimize."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import jaxqn
from tests.common import close, compilations, enable_x64, positive_definite, rosenbrock

minimize = functools.partial(optimize.minimize, method=jaxqn.compat.scipy_method)
START = [-1.2, 1.0]


@pytest.mark.parametrize("jac", [None, "2-point", True, lambda x, a: rosen_der(x - a)])
def test_each_form_of_jac(jac):
    calls = []

    def fun(x, a):
        calls.append(jax.config.jax_enable_x64)
        x -= a  # its own copy
        return (rosen(x), rosen_der(x)) if jac is True else rosen(x)

    with enable_x64(False):
        result = minimize(fun, START, (2.0,), jac=jac)
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.status, result.nfev) == (True, 0, len(calls))
    assert not any(calls)
    assert (type(result.x), type(result.fun), type(result.nit)) == (np.ndarray, float, int)
    close(result.x, np.full(2, 3), 1e-6 if jac in (None, "2-point") else 1e-12)
    assert result.hess_inv.shape == (2, 2)


def test_a_new_function_does_not_compile():
    minimize(rosen, START, jac=rosen_der)
    with compilations() as seen:
        result = minimize(lambda x: math.cosh(x[0] - 1) + (x[1] + x[0]) ** 2, [0, 0])
    assert not seen
    close(result.x, np.array([1, -1]), 1e-7)


@pytest.mark.exhaustive
def test_it_takes_the_steps_of_minimize():
    """A traced polynomial would take longer steps, since it is known to have no plateau."""
    fun = lambda x: rosenbrock(x) + jnp.exp(-x[0])
    both = jax.jit(jax.value_and_grad(fun))
    ours = minimize(lambda x: jax.device_get(both(x)), START, jac=True, tol=1e-6)
    traced = jaxqn.minimize(fun, jnp.array(START), gtol=1e-6)
    assert (ours.nit, ours.nfev) == (traced.nit, traced.nfev)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "bounds",
    [[(None, 0.5), (0, None)], optimize.Bounds([-np.inf, 0], 0.5), np.array([[0.5, 0.5], [0, 9]])],
)
def test_differences_stay_inside_the_bounds(bounds):
    def fun(x):
        assert x[0] <= 0.5 and x[1] >= 0
        return rosen(x)

    result = minimize(fun, [3, -1], bounds=bounds)
    assert result.success
    close(result.x, np.array([0.5, 0.25]), 1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(20))
def test_differences_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, centre, units = positive_definite(rng, 4), rng.normal(size=4), 10 ** rng.uniform(-5, 5, 4)
    size, floor = 10 ** rng.uniform(-6, 6), seed % 2

    def fun(x):
        r = x / units - centre
        return size * (floor + r @ A @ r + np.sum(r**4))

    result = minimize(fun, np.zeros(4))
    assert result.success
    close(result.x / units, centre, 1e-6)


def test_both_forms_of_callback():
    points, values = [], []

    def watch(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    result = minimize(rosen, START, callback=points.append)
    assert len(points) == result.nit
    stopped = minimize(rosen, START, callback=watch)
    assert (stopped.status, stopped.success, stopped.fun) == (99, False, values[-1])
    close(values, [rosen(x) for x in points[:3]], 0)


def test_budgets_failures_and_refusals():
    assert minimize(rosen, START, options={"maxiter": 3}).nit == 3
    spent = minimize(rosen, START, jac=rosen_der, options={"maxfun": 7})
    assert (spent.status, spent.nfev, spent.fun) == (1, 7, rosen(spent.x))
    assert minimize(lambda x: np.nan, START).status == 3
    assert minimize(lambda x: -x[0], START).status == 2
    with pytest.raises(KeyError, match="mine"):
        minimize(lambda x: {}["mine"], START)
    with pytest.raises(ValueError, match="pair for each"):
        minimize(rosen, START, bounds=[(0, 1)] * 3)
    with pytest.warns(optimize.OptimizeWarning, match="adaptive"):
        minimize(rosen, START, options={"adaptive": True})


@pytest.mark.exhaustive
def test_many_variables():
    weights = np.linspace(1, 9, 2000)
    result = minimize(
        lambda x: (weights @ (x - 1) ** 2, 2 * weights * (x - 1)), 0 * weights, jac=True
    )
    assert result.success
    close(result.x, np.ones(2000), 1e-8)
    assert weights @ (result.hess_inv @ weights) > 0


@pytest.mark.exhaustive
def test_inside_basinhopping():
    wavy = lambda x: np.sum(x**2 - 3 * np.cos(5 * x))
    options = {"method": jaxqn.compat.scipy_method}
    found = optimize.basinhopping(
        wavy, [2.5, -2.5], 60, stepsize=1.3, minimizer_kwargs=options, rng=0
    )
    assert found.minimization_failures == 0
    close(found.x, np.zeros(2), 1e-7)


@pytest.mark.exhaustive
def test_as_the_optimizer_of_a_gaussian_process():
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    def optimizer(fun, theta, bounds):
        result = minimize(fun, theta, jac=True, bounds=bounds)
        assert result.success
        return result.x, result.fun

    rng = np.random.default_rng(0)
    X = rng.uniform(0, 6, (40, 1))
    y, kernel = rng.normal(np.sin(X[:, 0]), 0.2), 1.0 * kernels.RBF() + kernels.WhiteKernel(0.1)
    ours = GaussianProcessRegressor(kernel, optimizer=optimizer).fit(X, y)
    theirs = GaussianProcessRegressor(kernel).fit(X, y)
    assert ours.log_marginal_likelihood_value_ >= theirs.log_marginal_likelihood_value_ - 1e-12
    close(ours.kernel_.theta, theirs.kernel_.theta, 1e-3)


@pytest.mark.parametrize("outside", [1e10, np.inf, np.nan])
def test_a_start_on_the_edge_of_the_domain(outside):
    result = minimize(lambda x: np.sum((x - [1, 2]) ** 2) if x[0] >= 0 else outside, [0, 0])
    assert result.success
    close(result.x, np.array([1, 2]), 1e-7)


@pytest.mark.exhaustive
def test_a_large_offset():
    close(minimize(lambda x: math.hypot(1, x[0] - 1.7e9), [1.7e9 + 3]).x - 1.7e9, 0, 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("noise", [1e-10, 1e-6, 1e-3, "float32", "rounded"])
def test_noise_makes_no_false_success(noise, seed):
    rng = np.random.default_rng(seed)
    fun, level = {
        "float32": (lambda x: float(rosen(x.astype("f4"))), 1e-8),
        "rounded": (lambda x: round(rosen(x), 6), 1e-6),
    }.get(noise, (lambda x: rosen(x) + noise * rng.normal(), noise))
    result = minimize(fun, START * rng.uniform(0.8, 1.2, 2))
    assert rosen(result.x) < 1000 * level or (level > 1e-6 and not result.success)


def test_inside_shgo_which_passes_the_bounds():
    local = {"method": jaxqn.compat.scipy_method}
    found = optimize.shgo(rosen, [(0, 2), (0, 0.5)], minimizer_kwargs=local)
    close(found.x, optimize.shgo(rosen, [(0, 2), (0, 0.5)]).x, 1e-4)

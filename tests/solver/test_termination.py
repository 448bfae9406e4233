"""When a solve ends, and with which status."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.common import close, enable_x64, rosenbrock

pytestmark = pytest.mark.optimized


def test_an_unreachable_tolerance_ends_at_the_precision_limit():
    fun = lambda x: x**2 + jnp.exp(x) + 0.1 * jnp.sin(x)
    for f, x in ((fun, -0.386406), (lambda x: x**2 + jnp.exp(x), -0.351734)):
        result = jaxqn.minimize(f, jnp.float32(0), gtol=1e-10)
        assert result.status == (Status.PRECISION_LIMIT if result.grad else Status.CONVERGED)
        assert abs(jax.grad(f)(np.float64(result.x))) < 1e-6
        close(result.x, x, 1e-3)
    # No float has a square of exactly 2, so here the gradient cannot vanish.
    result = jaxqn.minimize(lambda x: x**3 / 3 - 2 * x, jnp.float32(1), gtol=1e-10)
    assert (result.status, result.success) == (Status.PRECISION_LIMIT, True)
    close(result.x, np.sqrt(2), 2e-7)


def test_a_budget_that_ends_mid_search_returns_one_consistent_point():
    for budget in range(1, 31):
        result = jaxqn.minimize(rosenbrock, jnp.array([-1.2, 1]), max_evals=budget)
        assert (result.status, result.nfev) == (Status.MAX_EVALS, budget)
        close((result.fun, result.grad), jax.value_and_grad(rosenbrock)(result.x), 1e-12)


def test_the_units_of_x_and_an_offset_in_f_do_not_matter(dtype):
    fun = lambda x, unit, offset: rosenbrock(x / unit) + offset
    for start in ((-1.2, 1), (0, 0)):
        for unit, offset in ((1e-8, 0.0), (1e8, 0.0), (1.0, 1e5)):
            result = jaxqn.minimize(fun, unit * jnp.array(start, float), (unit, offset))
            assert result.success
            close(result.x / unit, np.ones(2), 1e-3 if dtype == "float32" else 1e-7)


def test_an_endless_valley_is_not_a_minimum(dtype):
    for fun in (lambda x: (x[0] - x[1]) ** 2 - x[0] - x[1], lambda x: x[1] ** 2 - jnp.log(x[0])):
        assert jaxqn.minimize(fun, jnp.array([1.0, 0.3])).status == Status.UNBOUNDED


@pytest.mark.one_quick_case
def test_a_kink_short_of_the_minimum_is_no_success(dtype):
    fun = lambda x: 100 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2
    for method in ("auto", "mmsr1"):
        result = jaxqn.minimize(fun, jnp.array([-1.2, 1]), method=method)
        assert not result.success or result.fun < 1e-4


def test_an_ill_conditioned_fit_in_float32():
    t = np.linspace(-1.7, 1.7, 35)
    design, y = t[:, None] ** np.arange(0, 16, 2), np.exp(t * t) + np.cos(9 * t) / 10
    with enable_x64(False):
        result = jaxqn.minimize(lambda c: jnp.sum((jnp.asarray(design) @ c - y) ** 2), jnp.ones(8))
    assert result.success
    assert float(result.fun) == pytest.approx(np.linalg.lstsq(design, y)[1][0], rel=1e-3)


@pytest.mark.exhaustive
def test_each_tolerance_stops_where_it_says():
    fun, x0 = lambda x: 1 + jnp.sum((x - 3) ** 4), jnp.linspace(0, 1, 50)
    solve = functools.partial(jaxqn.minimize, fun, x0, history=200)
    result = solve(gtol=1e-3, norm=2)
    assert np.linalg.norm(result.grad) <= 1e-3 < result.history.grad_norm[result.nit - 1]
    result = solve(gtol=0.0, ftol=1e-4)
    gains = -np.diff(result.history.fun[: result.nit + 1]) / result.history.fun[1 : result.nit + 1]
    assert gains[-1] <= 1e-4 < gains[:-1].min()
    result = solve(gtol=0.0, xtol=1e-2)
    assert result.status == Status.CONVERGED
    assert 1e-3 < np.abs(result.x - 3).max() < 0.5

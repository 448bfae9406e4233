"""Inputs on which optimizers are known to fail, through each entry point and each method.

Cases of one size share a compiled program: an argument picks the objective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.common import METHODS, close, optax_loop, rosenbrock


class Case(NamedTuple):
    fun: object
    x0: tuple
    x: tuple | None = None  # None where there are several minima, all with f = 0
    status: Status | None = None  # None for success


def poisson(x):
    t = jnp.arange(200) / 200
    return jnp.sum(jnp.exp(x[0] + x[1] * t) - jnp.exp(0.1 + t) * (x[0] + x[1] * t))


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def wrong_sign(x):
    return 2 * jax.lax.stop_gradient(x[0] ** 2) - x[0] ** 2


logarithm = lambda x: x[0] - 10 * jnp.log(x[0])

CASES = {
    "zoom gives up": Case(rosenbrock, (-1.2, 1), (1, 1)),
    "zoom gives up, from 0": Case(rosenbrock, (0, 0), (1, 1)),
    "huge gradient": Case(lambda x: jnp.mean((1e4 * x) ** 2), (1, 1), (0, 0)),
    "overflow at the first trial": Case(poisson, (0, 0), (0.1, 1)),
    "far start": Case(himmelblau, (92, 0.001)),
    "outside the domain": Case(logarithm, (1.6, 0), (10, 0)),
    "outside the domain, near": Case(logarithm, (10.5, 0), (10, 0)),
    "outside the domain, far": Case(logarithm, (1e3, 0), (10, 0)),
    "negative curvature": Case(lambda x: x[0] ** 4 / 4 - x[0] ** 2 / 2, (0.1, 0), (1, 0)),
    "large units of f": Case(lambda x: 1e8 * rosenbrock(x), (-1.2, 1), (1, 1)),
    "small units of f": Case(lambda x: 1e-8 * rosenbrock(x), (-1.2, 1), (1, 1)),
    "rounding floor": Case(
        lambda x: (3 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, (0, 0), (3, 9)
    ),
    "cancellation": Case(lambda x: jnp.sum(jnp.exp(x) - 1 - x), (1, -2), (0, 0)),
    "start at the solution": Case(lambda x: jnp.sum(x**2), (0, 0), (0, 0)),
    "f is inf": Case(lambda x: jnp.inf + 0 * x[0], (1, 1), status=Status.NON_FINITE),
    "f is NaN": Case(lambda x: jnp.nan * x[0], (1, 1), status=Status.NON_FINITE),
    "g is inf": Case(lambda x: jnp.sqrt(x[0]), (0, 1), status=Status.NON_FINITE),
    "x0 is inf": Case(lambda x: jnp.exp(-x[0]), (np.inf, 1), status=Status.NON_FINITE),
    "unbounded line": Case(lambda x: -x[0], (0, 0), status=Status.UNBOUNDED),
    "unbounded dome": Case(lambda x: -jnp.sum(x**2), (1, 1), status=Status.UNBOUNDED),
    "unbounded cliff": Case(lambda x: -jnp.exp(x[0]), (1, 1), status=Status.UNBOUNDED),
    "wrong gradient": Case(wrong_sign, (1, 0), status=Status.LINE_SEARCH_FAILED),
    "kink": Case(lambda x: jnp.abs(x[0]), (1.1, 0), (0, 0)),
}
NAMES = list(CASES)

each_method = pytest.mark.parametrize("method", ["auto", *METHODS])


@jax.jit
def value_and_grad(x, case):
    funs = [lambda x, c=c: c.fun(x).astype(x.dtype) for c in CASES.values()]
    return jax.lax.switch(case, list(map(jax.value_and_grad, funs)), x)


def objective(x, case):
    """The case's function. A switch between gradients compiles faster than a switch's gradient."""

    @jax.custom_jvp
    def fun(x, case):
        return value_and_grad(x, case)[0]

    @fun.defjvp
    def _(primals, tangents):
        f, g = value_and_grad(*primals)
        return f, jnp.sum(g * tangents[0])

    return fun(x, case)


def each_case(solve, names=NAMES):
    for name in names:
        x0, index = jnp.array(CASES[name].x0, float), NAMES.index(name)
        yield name, CASES[name], x0, solve(x0, index)


def check_point(name, case, x):
    tol = 2e-3 if x.dtype == jnp.float32 else 1e-6
    actual, expected = (case.fun(x), 0) if case.x is None else (x, case.x)
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol, err_msg=name)


def check(name, case, x0, result):
    if case.status is None:
        assert result.success or name == "kink", (name, result)
        check_point(name, case, result.x)
    else:
        assert result.status == case.status, (name, result)
    if case.status == Status.NON_FINITE or name == "start at the solution":
        assert (result.nit, result.nfev) == (0, 1), name
    else:
        assert np.isfinite(result.x).all(), name
        assert result.fun <= case.fun(x0), name
    if case.status == Status.UNBOUNDED:
        assert result.nfev < 100, name
    if name == "wrong gradient":
        assert "Check the gradient" in result.message


@each_method
def test_minimize(method, dtype):
    for outcome in each_case(lambda x0, i: jaxqn.minimize(objective, x0, i, method=method)):
        check(*outcome)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_backtracking(method, dtype):
    options = {"method": method, "line_search": jaxqn.Backtracking()}
    for outcome in each_case(lambda x0, i: jaxqn.minimize(objective, x0, i, **options)):
        check(*outcome)
        if outcome[0] == "negative curvature":
            assert np.linalg.eigvalsh(outcome[-1].hess_inv())[0] > 0


@each_method
def test_multistart_beside_a_nan_lane(method, dtype):
    def solve(x0, i):
        return jaxqn.multistart(objective, jnp.stack([x0, jnp.nan * x0]), i, method=method).best

    for outcome in each_case(solve):
        check(*outcome)


@each_method
def test_as_optax(method, dtype):
    solve = jax.jit(lambda x0, i: optax_loop(jaxqn.as_optax(method), objective, x0, 2000, case=i))
    names = [
        name for name, case in CASES.items() if case.status in (None, Status.LINE_SEARCH_FAILED)
    ]
    for name, case, _, (x, state) in each_case(solve, names):
        check_point(name, case._replace(x=case.x0) if case.status else case, x)
        assert all(not np.isnan(leaf).any() for leaf in jax.tree.leaves(state)), name


def test_an_unreachable_tolerance_ends_at_the_precision_limit():
    fun = lambda x: x**2 + jnp.exp(x) + 0.1 * jnp.sin(x)
    for f, x in ((fun, -0.386406), (lambda x: x**2 + jnp.exp(x), -0.351734)):
        result = jaxqn.minimize(f, jnp.float32(0), gtol=1e-10)
        assert result.status == (Status.PRECISION_LIMIT if result.grad else Status.CONVERGED)
        assert abs(jax.grad(f)(np.float64(result.x))) < 1e-6
        close(result.x, x, 1e-3)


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


def test_a_kink_short_of_the_minimum_is_no_success(dtype):
    fun = lambda x: 100 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2
    for method in ("auto", "mmsr1"):
        result = jaxqn.minimize(fun, jnp.array([-1.2, 1]), method=method)
        assert not result.success or result.fun < 1e-4


def test_an_ill_conditioned_fit_in_float32():
    t = np.linspace(-1.7, 1.7, 35)
    design, y = t[:, None] ** np.arange(0, 16, 2), np.exp(t * t) + np.cos(9 * t) / 10
    with jax.enable_x64(False):
        result = jaxqn.minimize(lambda c: jnp.sum((jnp.asarray(design) @ c - y) ** 2), jnp.ones(8))
    assert result.success
    assert float(result.fun) == pytest.approx(np.linalg.lstsq(design, y)[1][0], rel=1e-3)

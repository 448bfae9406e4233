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
from tests.common import METHODS, himmelblau, optax_loop, rosenbrock, sample


class Case(NamedTuple):
    fun: object
    x0: tuple
    x: tuple | None = None  # None where there are several minima, all with f = 0
    status: Status | None = None  # None for success


def poisson(x):
    t = jnp.arange(200) / 200
    return jnp.sum(jnp.exp(x[0] + x[1] * t) - jnp.exp(0.1 + t) * (x[0] + x[1] * t))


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

pytestmark = pytest.mark.optimized


def each_method(*quick):
    return pytest.mark.parametrize("method", sample(["auto", *METHODS], "auto", *quick))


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
    if case.status == Status.NON_FINITE:
        assert (result.nit, result.nfev) == (0, 1), name
    elif name == "start at the solution":  # one probe for each variable shows that it is no saddle
        assert (result.nit, result.nfev) == (0, 3), name
    else:
        assert np.isfinite(result.x).all(), name
        assert result.fun <= case.fun(x0), name
    if case.status == Status.UNBOUNDED:
        assert result.nfev < 100, name
    if name == "wrong gradient":
        assert "Check the gradient" in result.message


@each_method()
def test_minimize(method, dtype):
    for outcome in each_case(lambda x0, i: jaxqn.minimize(objective, x0, i, method=method)):
        check(*outcome)


@pytest.mark.parametrize("method", sample(["auto", "lbfgs"], "auto"))
@pytest.mark.exhaustive
def test_backtracking(method, dtype):
    options = {"method": method, "line_search": jaxqn.Backtracking()}
    for outcome in each_case(lambda x0, i: jaxqn.minimize(objective, x0, i, **options)):
        check(*outcome)
        if outcome[0] == "negative curvature":
            assert np.linalg.eigvalsh(outcome[-1].hess_inv())[0] > 0


@each_method()
@pytest.mark.exhaustive
def test_multistart_beside_a_nan_lane(method, dtype):
    def solve(x0, i):
        return jaxqn.multistart(objective, jnp.stack([x0, jnp.nan * x0]), i, method=method).best

    for outcome in each_case(solve):
        check(*outcome)


@each_method()
def test_as_optax(method, dtype):
    solve = jax.jit(lambda x0, i: optax_loop(jaxqn.as_optax(method), objective, x0, 2000, case=i))
    names = [
        name for name, case in CASES.items() if case.status in (None, Status.LINE_SEARCH_FAILED)
    ]
    for name, case, _, (x, state) in each_case(solve, names):
        check_point(name, case._replace(x=case.x0) if case.status else case, x)
        assert all(not np.isnan(leaf).any() for leaf in jax.tree.leaves(state)), name

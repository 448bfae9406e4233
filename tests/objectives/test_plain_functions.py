"""Outside jit any Python function will do. It gets differences, in float64."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize
from scipy.optimize import rosen, rosen_der

import jaxqn
from benchmarks.audits.differences import rounded
from jaxqn._objectives.differences import Differences
from tests.common import close, compilations, rosenbrock

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-0.7 * T) + 0.3 + 0.02 * np.sin(np.arange(30.0) ** 2)
X0 = np.ones(3)


def decay(p, exp=np.exp):
    return p[0] * exp(-p[1] * T.copy()) + p[2]  # JAX would keep T in its first dtype


def simulated(p):
    run = scipy.integrate.solve_ivp(lambda t, u: -p[1] * u, (0, 4), [p[0]], t_eval=T, rtol=1e-5)
    return run.y[0] + p[2]


@pytest.fixture(scope="module")
def exact():
    return jaxqn.least_squares(lambda p: decay(p, jnp.exp) - Y.copy(), X0, covariance=True)


MODELS = {
    "numpy": decay,
    "math": lambda p: np.array([p[0] * math.exp(-p[1] * t) + p[2] for t in T]),
    "branching": lambda p: decay(p, jnp.exp) if p[1] > 0 else decay(-p, jnp.exp),
    "simulator": simulated,
    "four digits": lambda p: rounded(decay(p), 4),
    "rounded in jax": lambda p: jnp.round(decay(p, jnp.exp), 4),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_is_far_within_its_errors_and_says_how(name, exact, dtype):
    fit = jaxqn.least_squares(lambda p: MODELS[name](p) - Y.copy(), X0, covariance=True)
    assert fit.success and fit.x.dtype == np.float64
    assert "differences" in repr(fit) and "differences" not in repr(exact)
    assert np.all(abs(fit.x - np.asarray(exact.x)) < 0.1 * np.asarray(exact.stderr))
    np.testing.assert_allclose(fit.stderr, exact.stderr, rtol=0.03)


def test_nothing_is_compiled():
    with compilations() as seen:
        result = jaxqn.minimize(lambda x: rosen(np.asarray(x)), np.zeros(3))
    assert result.success and not seen
    close(result.x, np.ones(3), 1e-6)


def test_its_own_gradient_takes_the_steps_of_autodiff():
    both = lambda x: (rosen(np.asarray(x)), rosen_der(np.asarray(x)))
    found, known = jaxqn.minimize(both, -X0, has_grad=True), jaxqn.minimize(rosenbrock, -X0)
    assert found.success and abs(found.nfev - known.nfev) <= 5 and "differences" not in repr(found)


def test_trees_fixed_values_bounds_and_aux():
    seen = []

    def fun(p, shift):
        seen.append(float(p["a"]))
        return math.cosh(p["a"] - shift) + np.sum(np.square(p["b"] - p["c"])), "any object"

    start, options = {"a": 0.0, "b": np.zeros(2), "c": 3.0}, {"fixed": {"c": True}, "has_aux": True}
    result = jaxqn.minimize(fun, start, 2.0, bounds=(None, {"a": 1.0}), **options)
    assert result.success and result.aux == "any object" and max(seen) == result.x["a"] == 1
    close(result.x["b"], np.full(2, 3), 1e-6)


@pytest.mark.parametrize("plain", ["objective", "constraint", "both"])
@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_constraints(plain, method):
    fun = jnp.sum if plain == "constraint" else math.fsum
    row = (lambda x: x @ x) if plain == "objective" else lambda x: math.hypot(*x) ** 2
    result = jaxqn.minimize(fun, X0, constraints=jaxqn.Constraint(row, upper=12), method=method)
    assert result.success
    close((result.x, abs(result.multipliers[0])), (np.full(3, -2), 0.25), 1e-5)


def test_roots_and_fixed_points():
    found = jaxqn.root(lambda x: [math.exp(x[0]) - x[1], x[0] + x[1] - 3], np.zeros(2))
    known = scipy.optimize.brentq(lambda a: math.exp(a) + a - 3, 0, 3, xtol=1e-15)
    close(found.x, np.array([known, 3 - known]), 1e-12)
    close(jaxqn.fixed_point(math.cos, 1.0).x, 0.7390851332151607, 1e-12)
    assert jaxqn.root(lambda x: math.cosh(x), 1.0).status == jaxqn.Status.NO_ROOT


def test_resume_and_profile(exact):
    fun = lambda p: decay(p) - Y.copy()
    part = jaxqn.least_squares(fun, X0, max_iter=1)
    rest = jaxqn.resume(fun, part.state, covariance=True)
    assert not part.success and rest.success
    known = jaxqn.profile(lambda p: decay(p, jnp.exp) - Y.copy(), exact)
    close(tuple(jaxqn.profile(fun, rest)[:2]), tuple(known[:2]), 1e-4)


def test_a_mistake_in_a_jax_function_is_not_hidden():
    with pytest.raises(TypeError, match="shapes"):
        jaxqn.minimize(lambda x: jnp.sum(x * jnp.ones(2)), X0)
    with pytest.raises(ZeroDivisionError):
        jaxqn.minimize(lambda x: math.sin(x[0]) / 0, X0)
    with pytest.raises(TypeError, match="only in a single solve outside jit"):
        jax.jit(lambda x0: jaxqn.least_squares(lambda p: decay(p) - Y.copy(), x0))(X0)
    with pytest.raises(TypeError, match="only in a single solve outside jit"):
        jax.grad(lambda a: jaxqn.minimize(lambda x: math.exp(x) - a * x, 0.0).x)(2.0)


def test_ctrl_c_stops_it():
    def fun(x):
        if float(x[0]) > 0.5:
            raise KeyboardInterrupt
        return rosen(x)

    with pytest.raises(KeyboardInterrupt):
        jaxqn.minimize(fun, np.zeros(2))
    assert jaxqn.minimize(rosenbrock, np.zeros(2)).success


@pytest.mark.parametrize(("digits", "error"), [(16, 1e-8), (8, 1e-3), (4, 0.05)])
def test_the_step_adapts_to_the_noise_in_any_units(digits, error):
    for seed in range(200):
        rng = np.random.default_rng(seed)
        units, p = 10.0 ** rng.uniform(-4, 4, 3), rng.uniform(0.5, 2, 3)
        fun, x = lambda x, units=units: rounded(decay(x / units), digits), p * units
        found = Differences(fun, x, np.outer([-np.inf, np.inf], X0))(x, fun(x)) * units[:, None]
        known = np.array([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones_like(T)])
        assert np.all(np.linalg.norm(found - known, axis=1) < error * np.linalg.norm(known, axis=1))


def test_a_function_may_change_its_argument():
    def sweep(x):
        x[:] = np.cos(x)
        return x

    close(jaxqn.fixed_point(sweep, np.ones(2)).x, np.full(2, 0.7390851332151607), 1e-12)


@pytest.mark.one_quick_case
def test_a_plain_constraint_leaves_a_jax_function_as_it_is(dtype):
    slack = jaxqn.Constraint(lambda x: float(x[0]), upper=100)
    noise = lambda: jax.random.normal(jax.random.key(0), (2,))
    result = jaxqn.minimize(lambda x: jnp.sum((x - noise()) ** 2), jnp.zeros(2), constraints=slack)
    close(result.x, noise(), 1e-4)
    powers = lambda p: jax.lax.scan(lambda c, _: (c * p[0], c), jnp.float32(1), length=5)[1]
    start = jnp.ones(1, jnp.float32)
    fit = jaxqn.least_squares(lambda p: powers(p) - 0.5 ** np.arange(5), start, constraints=slack)
    close(fit.x, 0.5, 1e-4)


def test_a_trace_that_is_not_the_function_is_not_used(dtype):
    def guarded(p):
        try:
            return math.exp(p[0]) - 2 * p[0] + (p[1] - 1) ** 2
        except TypeError:
            return 1e10 + (p[1] - 1) ** 2

    close(jaxqn.minimize(guarded, np.zeros(2)).x, np.array([math.log(2), 1]), 1e-6)
    a, b = pd.Series([5.0, 7], index=[1, 0]), pd.Series([1.0, 7])
    close(jaxqn.least_squares(lambda p, a, b: a - p * b, 1.0, (a, b)).x, 0.84, 1e-6)
    exact = jaxqn.root(lambda x: x * x - 2.2 * x + 1.2, 1.2)
    assert exact.success and "differences" not in repr(exact)


@pytest.mark.parametrize("unit", [1e-14, 1e-19, 1e-24])
def test_a_variable_that_starts_far_too_small_to_show(unit):
    fun = lambda p: decay([p[0], unit * p[1], 0]) - decay([2, 0.7, 0])
    close(jaxqn.least_squares(fun, np.ones(2)).x * [1, unit], np.array([2, 0.7]), 1e-6)
    result = jaxqn.minimize(lambda x: math.pow(unit * x - 2, 2), 1.0)
    assert not result.success or abs(unit * result.x - 2) < 1e-6


@pytest.mark.parametrize(("digits", "level"), [(16, 0), (16, 1e4), (8, 10), (7, 1), (7, 100)])
def test_errors_of_a_likelihood_with_few_digits(digits, level):
    fun = lambda x: rounded(rosen(np.asarray(x)) + level, digits)
    result = jaxqn.minimize(fun, np.array([-1.2, 1]), covariance=True)
    known = np.linalg.inv(scipy.optimize.rosen_hess(np.ones(2)))
    np.testing.assert_allclose(result.stderr, np.diag(known) ** 0.5, rtol=0.1)


def test_errors_with_four_digits_beside_a_bound_and_for_a_product():
    fun = lambda x: rounded(10 + (x[0] - 1) ** 2 / 2 + 2 * float(x[1] - 2) ** 2, 4)
    for bounds in (None, (None, np.array([1.2, 9]))):
        result = jaxqn.minimize(fun, np.zeros(2), bounds=bounds, covariance=True)
        np.testing.assert_allclose(result.stderr, [1, 0.5], rtol=0.05)
    product = lambda p: float((p[0] * p[2] - 2) ** 2 + (p[1] - 1) ** 2 + 1)
    errors = jaxqn.minimize(product, X0, covariance=True).stderr
    close(errors, np.array([np.inf, 0.5**0.5, np.inf]), 1e-4)


def test_what_python_gives_outside_a_domain():
    close(jaxqn.minimize(lambda x: 10**20 if x <= 0 else x - math.log(x), 30.0).x, 1, 1e-6)
    close(jaxqn.minimize(lambda x: x - 2 * float(x) ** 0.5, 9.0).x, 1, 1e-6)
    close(jaxqn.root(lambda x: float(x) ** 0.5 - 0.1, 9.0).x, 0.01, 1e-9)
    close(jaxqn.root(lambda x: math.sqrt(x) - 0.1, 9.0).x, 0.01, 1e-9)
    hinge = jaxqn.minimize(lambda x: max(0, x - 1), 0.0)
    assert hinge.success and hinge.x == 0


def test_aux_and_callbacks_are_the_users_own(dtype):
    table, seen = pd.DataFrame({"a": [1.0]}), set()
    note = lambda now: seen.add(jnp.ones(1).dtype.name)
    result = jaxqn.minimize(lambda x: (math.cosh(x), table), 1.0, has_aux=True, callback=note)
    assert result.aux is table and seen == {dtype}


def test_a_sum_of_four_digits_that_looks_flat_at_the_start():
    y = 1e5 * np.exp(-2 * T) + 4e3
    squares = lambda p: rounded(np.sum((decay(p) - y) ** 2), 4)
    assert jaxqn.minimize(squares, X0).fun < 1e-3 * squares(X0)

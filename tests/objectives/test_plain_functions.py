"""Outside jit any Python function will do. It gets differences, in float64."""

import math

import jax
import jax.numpy as jnp
import numpy as np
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
    return p[0] * exp(-p[1] * T) + p[2]


def simulated(p):
    run = scipy.integrate.solve_ivp(lambda t, u: -p[1] * u, (0, 4), [p[0]], t_eval=T, rtol=1e-5)
    return run.y[0] + p[2]


@pytest.fixture(scope="module")
def exact():
    return jaxqn.least_squares(lambda p: decay(p, jnp.exp) - Y, X0, covariance=True)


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
    fit = jaxqn.least_squares(lambda p: MODELS[name](p) - Y, X0, covariance=True)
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
    fun = lambda p: decay(p) - Y
    part = jaxqn.least_squares(fun, X0, max_iter=1)
    rest = jaxqn.resume(fun, part.state, covariance=True)
    assert not part.success and rest.success
    known = jaxqn.profile(lambda p: decay(p, jnp.exp) - Y, exact)
    close(tuple(jaxqn.profile(fun, rest)[:2]), tuple(known[:2]), 1e-4)


def test_a_mistake_in_a_jax_function_is_not_hidden():
    with pytest.raises(TypeError, match="shapes"):
        jaxqn.minimize(lambda x: jnp.sum(x * jnp.ones(2)), X0)
    with pytest.raises(ZeroDivisionError):
        jaxqn.minimize(lambda x: math.sin(x[0]) / 0, X0)
    with pytest.raises(TypeError, match="only in a single solve outside jit"):
        jax.jit(lambda x0: jaxqn.least_squares(lambda p: decay(p) - Y, x0))(X0)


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

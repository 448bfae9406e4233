"""Models that are finite, though automatic differentiation meets 0·inf in them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._tracing import chain_rule
from tests.common import close

T, X = np.linspace(0, 10, 30), np.linspace(0, 100, 201)
U, V = np.mgrid[-3.0:4, -3.0:4]

MODELS = {
    "a power of 0": (lambda p: jnp.exp(-((T / p[0]) ** p[1])), [1, 1], [2, 0.6]),
    "a root of 0": (lambda p: jnp.sqrt(2 * p[0] * T), [1], [3]),
    "an overflow": (lambda p: p[0] / (1 + jnp.exp(-p[1] * (X - p[2]))), [1, 0.1, 50], [1, 2, 60]),
    "a nested overflow": (lambda p: jnp.exp(-jnp.exp(-p[0] * (X - p[1]))), [0.1, 50], [2, 60]),
    "a radius at its centre": (
        lambda p: jnp.exp(-(jnp.sqrt((U - p[0]) ** 2 + (V - p[1]) ** 2) ** 2) / p[2]),
        [0, 0, 1],
        [0.4, -0.3, 2],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_they_fit(name, dtype):
    model, start, truth = MODELS[name]
    start, truth = jnp.array(start, float), jnp.array(truth, float)
    residuals = lambda p: model(p) - model(truth)
    for fit in (
        jax.jit(lambda x: jaxqn.least_squares(residuals, x))(start),
        jaxqn.minimize(lambda p: jnp.sum(residuals(p) ** 2), start),
    ):
        assert fit.success
        close(fit.x, truth, 1e-3)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_their_answers_have_derivatives(derivative):
    y = np.exp(-((T / 2) ** 0.6))
    fit = lambda s: jaxqn.least_squares(
        lambda p: jnp.exp(-((s * T / p[0]) ** p[1])) - y, jnp.ones(2)
    )
    close(derivative(lambda s: fit(s).x[0])(1.0), 2.0, 1e-8)


def test_finite_products_are_as_in_jax_and_a_true_infinity_stays():
    fun = lambda x: jnp.sqrt(x) * jnp.sin(x[::-1]) / (1 + x)
    x, v = jnp.array([0.0, 1, 2]), jnp.array([1.0, 2, 3])
    push = chain_rule.guarded(jax.linearize(fun, x)[1])
    assert push(v)[0] == np.inf
    close(push(v)[1:], jax.jvp(fun, (x,), (v,))[1][1:], 1e-14)
    close(push(v.at[0].set(0))[0], 0.0, 0)


def test_a_derivative_that_is_really_infinite_is_named():
    residuals = lambda p: p["size"] * jnp.sqrt(T[4] - p["edge"] + jnp.abs(T - T[4])) - 1
    start = {"size": 1.0, "edge": T[4]}
    solve = lambda start: jaxqn.least_squares(residuals, start)
    for fit in (solve(start), jax.jit(solve)(start)):
        assert fit.status == jaxqn.Status.NON_FINITE
        assert "residual 4 with respect to edge is" in fit.message and "bound it" in fit.message
    assert "residual 15 first" in jaxqn.least_squares(lambda a: jnp.log(a - T), 5.0).message

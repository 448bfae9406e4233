"""Derivatives and the covariance under constraints, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqn
from jaxqn import Constraint
from tests.common import close, sample


def projection(p, **options):
    """Of (p₀, p₁, 5) on the ball of radius p₂, with the last entry at most p₃."""
    fun = lambda x, a: jnp.sum((x - jnp.array([a, p[1], 5.0])) ** 2) / 2
    ball, upper = Constraint(lambda x, _: x @ x, upper=p[2] ** 2), jnp.array([9, 9, p[3]])
    r = jaxqn.minimize(fun, jnp.zeros(3), p[0], constraints=ball, bounds=(None, upper), **options)
    return jnp.hstack([r.x, r.fun, r.multipliers[0]])


def closed_form(p):
    v = jnp.append(p[:2], 5.0)
    share = jnp.sqrt(p[2] ** 2 - p[3] ** 2) / jnp.linalg.norm(p[:2])
    x = jnp.append(share * p[:2], p[3])
    return jnp.hstack([x, jnp.sum((x - v) ** 2) / 2, (1 - 1 / share) / 2])


P = np.array([3.0, 4.0, 2.0, 0.5])
MODES = {"forward": jax.jacfwd, "reverse": jax.jacrev, "second": jax.hessian}


@pytest.mark.parametrize("method", sample(["auto", "lbfgs"], "auto"))
@pytest.mark.parametrize("mode", sample(list(MODES), "reverse"))
def test_by_args_closures_limits_and_bounds(mode, method):
    options = {"method": method, "implicit": jaxqn.Implicit(direct=method == "auto")}
    found = jax.jit(MODES[mode](lambda p: projection(p, **options)))(P)
    close(found, MODES[mode](closed_form)(P), 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["equals", "upper"])
def test_repeated_rows_may_move_together_but_not_apart(kind):
    def answer(limits):
        rows = Constraint(lambda x: jnp.array([1, 2]) * x.sum(), **{kind: limits})
        result = jaxqn.minimize(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2), constraints=rows)
        return jnp.hstack([result.x, result.fun, result.multipliers[0] @ jnp.array([1, 2])])

    limits = jnp.array([1.0, 2.0])
    for mode in (jax.jacfwd, jax.jacrev):
        close(mode(lambda s: answer(s * limits))(1.0), np.array([0.5, 0.5, -5, 1]), 1e-8)
    assert np.isnan(jax.jacfwd(answer)(limits)[:2]).all()


@pytest.mark.exhaustive
def test_a_kink_or_a_failure_spoils_no_other_lane():
    def answer(a, lower):
        rows = Constraint(jnp.sum, lower, 2.0)
        return jaxqn.minimize(lambda x: jnp.sum((x - a) ** 2), jnp.zeros(2), constraints=rows).x[0]

    a, lower = jnp.array([0.5, 1.0, 1.5, 0.5]), jnp.array([0.0, 0, 0, 3])
    close(jax.vmap(jax.grad(answer))(a, lower), np.array([1, np.nan, 0, np.nan]), 1e-9)


@pytest.mark.exhaustive
def test_a_minimum_that_is_not_isolated_has_no_derivative():
    sphere = Constraint(lambda x: x @ x, equals=1.0)
    solve = lambda a: jaxqn.minimize(lambda x: a * x @ x, jnp.ones(2), constraints=sphere)
    assert np.isnan(jax.grad(lambda a: solve(a).x[0])(2.0))
    close(jax.grad(lambda a: solve(a).fun)(2.0), 1, 1e-9)


@pytest.mark.parametrize("call", sample(["fit", "likelihood", "jitted fit"], "fit"))
def test_the_covariance_is_that_along_the_active_rows(call):
    rng = np.random.default_rng(0)
    units = np.array([1e-3, 1, 1e3, 1])
    J, y, A = (
        rng.normal(size=(30, 4)),
        rng.normal(size=30),
        np.array([[1.0, 1, 1, 0], [0, 0, 0, 1]]),
    )
    residuals = lambda x: J @ (x / units) - y
    rows = [Constraint(lambda x: A @ (x / units), equals=1.0), Constraint(lambda x: x[1], upper=50)]
    options = {"constraints": [*rows, rows[0]], "covariance": True}
    fit = lambda x0: jaxqn.least_squares(residuals, x0, **options)
    if call == "likelihood":
        result = jaxqn.minimize(lambda x: jnp.sum(residuals(x) ** 2) / 2, units, **options)
    else:
        result = (fit if call == "fit" else jax.jit(fit))(units)
    Z, variance = scipy.linalg.null_space(A), 1 if call == "likelihood" else 2 * result.fun / 28
    expected = variance * Z @ np.linalg.inv(Z.T @ J.T @ J @ Z) @ Z.T
    close(result.covariance / np.outer(units, units), expected, 1e-9)
    assert "held by a bound or a constraint" in str(result)

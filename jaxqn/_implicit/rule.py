"""The derivative rule. At a minimum g(x, θ) = 0 in the free variables, so ∇²f·dx = −∂g/∂θ·dθ."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import FeasibleSet
from jaxqn._core.layout import PyTree
from jaxqn._core.precision import full_precision
from jaxqn._core.status import succeeded
from jaxqn._implicit import fits, regularity
from jaxqn._implicit.change import NO_FIRST, NO_SECOND, Change, arbitrary_change
from jaxqn._implicit.modes import Mode, NoDerivative, deferred, mode_for
from jaxqn._implicit.nan_tangents import detached_unless, nan_unless
from jaxqn._implicit.options import Implicit
from jaxqn._implicit.refusal import refused
from jaxqn._implicit.symmetry import Minimum
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.state import QNState


def differentiable(
    state: QNState, objective: Objective, feasible: FeasibleSet, options: Implicit
) -> QNState:
    """The state of an ended solve, with its point a function of the objective and the bounds."""
    return replace(state, point=_minimum(options, state, objective, feasible), feasible=feasible)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimum(
    options: Implicit, state: QNState, objective: Objective, feasible: FeasibleSet
) -> Point:
    return state.point


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
@full_precision()
def _minimum_jvp(options: Implicit, primals: Any, tangents: Any) -> tuple[Point, Point]:
    state, objective, feasible = primals
    point = _minimum(options, *primals)  # not state.point, so that higher derivatives follow
    solved = succeeded(state.status) | (not options.require_success)
    change = Change.of(primals[1:], tangents[1:], point.x)
    at = point._replace(x=feasible.off_infinite_slopes(point.x, point.g))

    df = nan_unless(solved, _value_tangent(at, objective, feasible, change, solved), change.total)
    try:
        theta = objective.values(change.varying)
        mode = mode_for(objective.varying(change.varying), at.x, theta, guard=objective.guard)
    except NoDerivative as error:
        refuse = functools.partial(refused, change.total, NO_SECOND.format(error))
        dx, dg, d_aux = jax.tree.map(refuse, (point.x, point.g, point.output[1]))
    else:
        moved = lambda: _point_tangent(state, at, objective, change, solved, mode, options)
        dx, dg, d_aux = deferred(moved)
    return point, Point(dx, df, dg, (df.astype(point.output[0].dtype), d_aux))


def _value_tangent(
    at: Point, objective: Objective, feasible: FeasibleSet, change: Change, solved: Array
) -> Array:
    """To first order f does not change with the free variables, so this needs no Hessian."""
    x, g, theta = detached_unless(solved, (at.x, at.g, objective.values(change.varying)))
    d_theta, d_bounds = change.zero_unless(solved)
    pressed = jnp.where(feasible.blocks(x, -g), jnp.nan_to_num(g), 0)
    df = jnp.sum(pressed * d_bounds.binding_bound(feasible.active(x), g))
    if not theta:
        return df
    value = lambda theta: objective.replaced(change.varying, theta).value(x)
    try:
        mode = mode_for(value, theta, guard=objective.guard)
    except NoDerivative as error:
        raise TypeError(NO_FIRST.format(error)) from error
    return df + mode.jvp(value, (theta,), (d_theta,))[1]


def _point_tangent(
    state: QNState,
    at: Point,
    objective: Objective,
    change: Change,
    solved: Array,
    mode: Mode,
    options: Implicit,
) -> tuple[Array, Array, PyTree]:
    """The tangents of x, of the gradient and of aux."""
    fixed = lax.stop_gradient((state, at.x, objective))
    fit = fits.Conditions.of(objective, change.varying, at.x)
    free, solve, regular = _inverse(*fixed, change.varying, fit, mode, options)
    ok, evaluate = solved & regular, objective.varying(change.varying)
    x, theta = detached_unless(ok, (at.x, objective.values(change.varying)))
    d_theta, d_bounds = change.zero_unless(ok)

    dx_held = jnp.where(free, 0, d_bounds.binding_bound(state.feasible.active(x), at.g))
    # The unknowns are x and, for a fit, its residuals e.
    G: Any = fit._replace(objective=objective) if fit else lambda w, t: (evaluate(w[0], t).g, ())
    e = G.residuals(x, theta) if fit else ()
    pull, shift = mode.jvp(lambda x, theta: G((x, e), theta), (x, theta), (dx_held, d_theta))[1]
    sides = jnp.where(free, pull, 0), shift
    if fit:  # older JAX transposes the solve only if both sides depend on the tangents
        sides = jax.tree.map(lambda side: jnp.where(False, change.total, side), sides)
    dx_free, _ = lax.custom_linear_solve(
        fits.restricted(mode.hessian(lambda w: G(w, theta), (x, e)), free),
        jax.tree.map(jnp.negative, sides),
        lambda _, sides: solve(sides),
        symmetric=True,
    )
    dx = jnp.where(free, dx_free, dx_held)
    d_point = mode.jvp(evaluate, (x, theta), (dx, d_theta))[1]
    tangents = dx, jnp.where(free, 0, d_point.g), d_point.output[1]
    return jax.tree.map(lambda t: nan_unless(ok, t, change.total), tangents)


def _inverse(
    state: QNState,
    x: Array,
    objective: Objective,
    varying: list[int],
    conditions: fits.Conditions | None,
    mode: Mode,
    options: Implicit,
) -> regularity.Hessian:
    theta, evaluate = objective.values(varying), objective.varying(varying)

    def response(x: Array, dx: Array, t: Array) -> tuple[Array, Array]:
        d_theta = [t.astype(a.dtype) * arbitrary_change(a, seed) for seed, a in enumerate(theta)]
        return mode.jvp(lambda *primals: evaluate(*primals).g, (x, theta), (dx, d_theta))

    gradient = lambda x: objective(x).g
    minimum = Minimum(x, state.feasible, gradient, response, state.setup.eps)
    fit = conditions and functools.partial(fits.Fit, conditions, x, mode=mode)
    product_at = functools.partial(mode.hessian, gradient)
    return regularity.invert(state, minimum, product_at, fit, options)

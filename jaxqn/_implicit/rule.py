"""The derivative rule. At a minimum g(x, θ) = 0 in the free variables, so ∇²f·dx = −∂g/∂θ·dθ."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.layout import PyTree
from jaxqn._core.status import succeeded
from jaxqn._implicit import regularity
from jaxqn._implicit.modes import Mode, NoDerivative, mode_for
from jaxqn._implicit.nan_tangents import detached_unless, nan_unless, tangent_sum
from jaxqn._implicit.options import Implicit
from jaxqn._implicit.refusal import refused
from jaxqn._implicit.symmetry import Minimum
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.state import QNState

_NO_FIRST = (
    "JAX cannot differentiate fun in the values that you vary ({}). Give the part that it cannot "
    "a rule with jax.custom_jvp, or pass those values through jax.lax.stop_gradient."
)
_NO_SECOND = (
    "The derivatives of result.x, result.aux and result.grad need the second derivative of fun, "
    "which JAX cannot take ({}). Give fun's gradient a rule with jax.custom_jvp, or differentiate "
    "only result.fun, which needs none."
)


class _Change(NamedTuple):
    """How the problem changes. Only the objective's constants that vary are differentiated."""

    varying: list[int]
    theta: list[Array]
    bounds: FeasibleSet
    total: Array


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
def _minimum_jvp(options: Implicit, primals: Any, tangents: Any) -> tuple[Point, Point]:
    state, objective, feasible = primals
    point = _minimum(options, *primals)  # not state.point, so that higher derivatives follow
    solved = succeeded(state.status) | (not options.require_success)
    varying = [i for i, t in enumerate(tangents[1].constants) if _is_nonzero(t)]
    pairs = zip(jax.tree.leaves(primals[1:]), jax.tree.leaves(tangents[1:]), strict=True)
    change = _Change(
        varying,
        [tangents[1].constants[i] for i in varying],
        jax.tree.map(lambda t: t if _is_nonzero(t) else jnp.zeros_like(point.x), tangents[2]),
        tangent_sum([pair for pair in pairs if _is_nonzero(pair[1])], point.x.dtype),
    )
    at = point._replace(x=feasible.off_infinite_slopes(point.x, point.g))

    df = nan_unless(solved, _value_tangent(at, objective, feasible, change, solved), change.total)
    try:
        theta = objective.values(varying)
        mode = mode_for(objective.varying(varying), at.x, theta, guard=objective.guard)
    except NoDerivative as error:
        refuse = functools.partial(refused, change.total, _NO_SECOND.format(error))
        dx, dg, d_aux = jax.tree.map(refuse, (point.x, point.g, point.output[1]))
    else:
        # Put off until the backward pass, where it is dropped if only f was asked for.
        moved = lambda: _point_tangent(state, at, objective, change, solved, mode, options)
        dx, dg, d_aux = jax.checkpoint(moved, prevent_cse=False)()
    return point, Point(dx, df, dg, (df.astype(point.output[0].dtype), d_aux))


def _is_nonzero(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _value_tangent(
    at: Point, objective: Objective, feasible: FeasibleSet, change: _Change, solved: Array
) -> Array:
    """To first order f does not change with the free variables, so this needs no Hessian."""
    x, g, theta = detached_unless(solved, (at.x, at.g, objective.values(change.varying)))
    d_theta, d_bounds = _zero_unless(solved, (change.theta, change.bounds))
    pressed = jnp.where(feasible.blocks(x, -g), jnp.nan_to_num(g), 0)
    df = jnp.sum(pressed * d_bounds.binding_bound(feasible.active(x), g))
    if not theta:
        return df
    value = lambda theta: objective.replaced(change.varying, theta).value(x)
    try:
        mode = mode_for(value, theta, guard=objective.guard)
    except NoDerivative as error:
        raise TypeError(_NO_FIRST.format(error)) from error
    return df + mode.jvp(value, (theta,), (d_theta,))[1]


def _point_tangent(
    state: QNState,
    at: Point,
    objective: Objective,
    change: _Change,
    solved: Array,
    mode: Mode,
    options: Implicit,
) -> tuple[Array, Array, PyTree]:
    """The tangents of x, of the gradient and of aux."""
    fixed = lax.stop_gradient((state, at.x, objective))
    free, solve, regular = _inverse(*fixed, change.varying, mode, options)
    ok, evaluate = solved & regular, objective.varying(change.varying)
    x, theta = detached_unless(ok, (at.x, objective.values(change.varying)))
    d_theta, d_bounds = _zero_unless(ok, (change.theta, change.bounds))

    dx_held = jnp.where(free, 0, d_bounds.binding_bound(state.feasible.active(x), at.g))
    pull = mode.jvp(lambda *primals: evaluate(*primals).g, (x, theta), (dx_held, d_theta))[1]
    dx_free = lax.custom_linear_solve(
        regularity.restricted(mode.hessian(lambda x: evaluate(x, theta).g, x), free),
        jnp.where(free, -pull, 0),
        lambda _, b: solve(b),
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
    mode: Mode,
    options: Implicit,
) -> regularity.Hessian:
    theta, evaluate = objective.values(varying), objective.varying(varying)

    def response(x: Array, dx: Array, t: Array) -> tuple[Array, Array]:
        d_theta = [t.astype(a.dtype) * _arbitrary_change(a, seed) for seed, a in enumerate(theta)]
        return mode.jvp(lambda *primals: evaluate(*primals).g, (x, theta), (dx, d_theta))

    gradient = lambda x: objective(x).g
    minimum = Minimum(x, state.feasible, gradient, response, state.setup.eps)
    return regularity.invert(state, minimum, functools.partial(mode.hessian, gradient), options)


def _arbitrary_change(parameter: Array, seed: int) -> Array:
    """In proportion to each entry, so that the units of the parameters do not matter."""
    size = jnp.abs(parameter)
    size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
    change = (size * arbitrary(size, seed)).astype(parameter.dtype)
    return change * (1 + 1j) if jnp.iscomplexobj(parameter) else change


def _zero_unless(ok: Array, tangents: Any) -> Any:
    """In reverse mode this keeps the NaN of a failed solve from those that share its inputs."""
    return jax.tree.map(lambda t: jnp.where(ok, t, 0), tangents)

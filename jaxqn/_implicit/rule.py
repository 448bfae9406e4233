"""The derivative rule. At a minimum g(x, θ) = 0 in the free variables, so ∇²f·dx = −∂g/∂θ·dθ."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqn._bounds import FeasibleSet
from jaxqn._core.status import succeeded
from jaxqn._implicit import linear
from jaxqn._implicit.nan_tangents import nan_unless
from jaxqn._implicit.options import Implicit
from jaxqn._solver.objective import Objective
from jaxqn._solver.state import Point, QNState

# Up to here the factorisation costs under a millisecond, and it can see a singular Hessian.
_DIRECT_UP_TO = 64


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
    x, g = point.x, point.g
    solved = succeeded(state.status) | (not options.require_success)

    # Only the constants that vary are differentiated: the rest may be large, or not smooth.
    d_constants = tangents[1].constants
    varying = [i for i, t in enumerate(d_constants) if _is_nonzero(t)]
    evaluate, theta = objective.varying(varying)
    d_theta = [d_constants[i] for i in varying]
    d_feasible = jax.tree.map(lambda t: t if _is_nonzero(t) else jnp.zeros_like(x), tangents[2])
    inputs = d_theta + [t for t in jax.tree.leaves(tangents[2]) if _is_nonzero(t)]
    witness = sum((jnp.sum(jnp.real(t)).astype(x.dtype) for t in inputs), jnp.zeros((), x.dtype))
    # In reverse mode this keeps the NaN of a failed solve from those that share θ.
    d_theta = [jnp.where(solved, t, 0) for t in d_theta]

    free = ~feasible.binding(x, g)
    _, derivative = jax.linearize(evaluate, x, theta)
    dx_binding = jnp.where(free | ~solved, 0, d_feasible.binding_bound(feasible.active(x), g))
    direct = derivative(dx_binding, d_theta)

    hessian = _hessian(lambda x: evaluate(x, theta).g, x, free)
    solve, regular = _inverse(options, state, lax.stop_gradient(objective), varying, free)
    dx_free = lax.custom_linear_solve(
        hessian, jnp.where(free, -direct.g, 0), lambda _, b: solve(b), symmetric=True
    )
    dx = dx_binding + jnp.where(free, dx_free, 0)
    total = derivative(dx, d_theta)

    # f needs no linear solve: to first order it does not change with the free variables.
    df, d_value = (nan_unless(solved, t, witness) for t in (direct.f, direct.output[0]))
    dx, dg, d_aux = jax.tree.map(
        lambda t: nan_unless(solved & regular, t, witness),
        (dx, jnp.where(free, 0, total.g), total.output[1]),
    )
    return point, Point(dx, df, dg, (d_value, d_aux))


def _is_nonzero(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _restricted(product: linear.Map, keep: Array) -> linear.Map:
    return lambda v: jnp.where(keep, product(jnp.where(keep, v, 0)), 0)


def _hessian(gradient: linear.Map, x: Array, free: Array) -> linear.Map:
    return _restricted(jax.linearize(gradient, x)[1], free)


def _inverse(
    options: Implicit, state: QNState, objective: Objective, varying: list[int], free: Array
) -> tuple[linear.Map, Array]:
    """A solver for the Hessian, and whether f ignores every direction in which it is singular."""
    x, method = state.point.x, state.setup.method

    evaluate, theta = objective.varying(varying)

    def gradient(x: Array, theta: list[Array] = theta) -> Array:
        return jnp.where(free, evaluate(x, theta).g, 0)

    change = [linear.arbitrary(parameter, seed) for seed, parameter in enumerate(theta)]
    coupling = jax.jvp(functools.partial(gradient, x), (theta,), (change,))[1]
    local = linear.Local(x, gradient, _hessian(gradient, x, free), coupling, state.setup.eps)
    unused, ignored = linear.unused_variables(local, free)
    direct = x.size <= _DIRECT_UP_TO if options.direct is None else options.direct
    if direct and not state.setup.layout.intact:
        solve, flat = linear.factored(local)
        return solve, ignored & flat

    used = free & ~unused
    preconditioner = None
    if state.memory is not None and method.preconditions:
        preconditioner = _restricted(functools.partial(method.apply, state.memory), used)
    return _restricted(linear.iterative(local, preconditioner, options), used), ignored

"""The derivative of a root. There r(x, θ) = 0, so J·dx = −∂r/∂θ·dθ."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import FeasibleSet
from jaxqn._core.precision import full_precision
from jaxqn._core.status import succeeded
from jaxqn._equations.inverse import inverse_at_root
from jaxqn._implicit.change import NO_FIRST, Change
from jaxqn._implicit.modes import NoDerivative, mode_for
from jaxqn._implicit.nan_tangents import detached_unless, nan_unless
from jaxqn._implicit.options import Implicit
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.state import QNState


def differentiable(
    state: QNState, objective: Objective, feasible: FeasibleSet, options: Implicit
) -> QNState:
    """The state of an ended solve, with its point a function of the equations."""
    return replace(state, point=_root(options, state, objective, feasible), feasible=feasible)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(options: Implicit, state: QNState, system: Any, feasible: FeasibleSet) -> Point:
    return state.point


@functools.partial(_root.defjvp, symbolic_zeros=True)
@full_precision()
def _root_jvp(options: Implicit, primals: Any, tangents: Any) -> tuple[Point, Point]:
    state, system, _ = primals
    point = _root(options, *primals)  # not state.point, so that higher derivatives follow
    change = Change.of(primals[1:], tangents[1:], point.x)

    def evaluate(x: Array, theta: list) -> tuple[Array, Any]:
        return system.equations(system.replaced(change.varying, theta).constants, x)

    try:
        mode = mode_for(evaluate, point.x, system.values(change.varying), guard=system.guard)
    except NoDerivative as error:
        raise TypeError(NO_FIRST.format(error)) from error

    choices = options.direct, options.rtol, options.max_iter
    inverse = inverse_at_root(lax.stop_gradient(state), lax.stop_gradient(system), *choices)
    ok = inverse.regular & (succeeded(state.status) | (not options.require_success))
    x, theta = detached_unless(ok, (point.x, system.values(change.varying)))
    d_theta = change.zero_unless(ok)[0]

    pull = mode.jvp(lambda theta: evaluate(x, theta)[0], (theta,), (d_theta,))[1]
    product = lambda v: mode.jvp(lambda x: evaluate(x, theta)[0], (x,), (v,))[1]
    if_ok = lambda solve: lambda _, b: jnp.where(ok, solve(jnp.where(ok, b, 0)), b)
    transposed = if_ok(inverse.transposed) if system.modes.reverse else None
    dx = lax.custom_linear_solve(product, -pull, if_ok(inverse.solve), transposed)

    if jax.tree.leaves(d_aux := point.output[1]):
        d_aux = mode.jvp(lambda *inputs: evaluate(*inputs)[1], (x, theta), (dx, d_theta))[1]
    zero = jnp.zeros_like(point.f)
    moved = Point(dx, zero, jnp.zeros_like(dx), (zero, d_aux))
    return point, jax.tree.map(lambda t: nan_unless(ok, t, change.total), moved)

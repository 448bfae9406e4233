"""The direction of the next iteration: the method's own, steepest descent, or a Newton step."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import divide, dot, two_norm
from jaxqn._solver import update
from jaxqn._solver.stall import StepInfo
from jaxqn._solver.state import Phase, QNState


def next_direction(
    state: QNState, last: StepInfo, updated: Array, checked: Array
) -> tuple[Array, Phase]:
    """The direction from `state.point`. `state.phase` is still that of the last iteration.

    If a check has just ended, the Newton step that it found is `state.search.d`.
    """
    method, feasible, x, g = state.setup.method, state.feasible, state.point.x, state.point.g

    def formula(free: Array) -> Array:
        same = free is g or jnp.array_equal(free, last.pair.g_next)
        return method.direction_after(state.memory, free, updated & same)

    def afresh() -> Array:
        d = feasible.direction(x, g, jnp.negative)
        return jnp.where(checked, feasible.inward(x, state.search.d), divide(d, two_norm(d)))

    own = feasible.direction(x, g, formula)
    restarting = (checked | last.stalled) | update.must_restart(
        method,
        last.pair,
        unscaled=state.phase.restarting & ~state.phase.newton & ~updated,
        may_ask=last.pair_is_reliable & last.sizable,
        slope=dot(g, own),
    )
    d = lax.cond(restarting, afresh, lambda: own)
    return d, Phase(jnp.bool_(False), restarting, checked)

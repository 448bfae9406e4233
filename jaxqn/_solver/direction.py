"""The direction of the next iteration: the method's own, or steepest descent after a restart."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import divide, dot, two_norm
from jaxqn._solver import update
from jaxqn._solver.stall import StepInfo
from jaxqn._solver.state import ConvergenceState, Phase, QNState


def restart_diagonal(x: Array, convergence: ConvergenceState, probing: Array) -> Array:
    """The diagonal H of a restart: 1, or for a probe, the one that makes changes relative."""
    typical = convergence.typical
    return jnp.where(probing, ((jnp.abs(x) + typical) / (convergence.x_norm + typical)) ** 2, 1)


def next_direction(state: QNState, last: StepInfo, updated: Array) -> tuple[Array, Phase]:
    """The direction from `state.point`. `state.phase` is still that of the last iteration."""
    method, feasible, (x, _, g, _) = state.setup.method, state.feasible, state.point
    probing = last.stalled

    def formula(free: Array) -> Array:
        same = free is g or jnp.array_equal(free, last.pair.g_next)
        return method.direction_after(state.memory, free, updated & same)

    def steepest_descent() -> Array:
        d = feasible.direction(x, g, lambda g: -restart_diagonal(x, state.convergence, probing) * g)
        return divide(d, two_norm(d))

    own = feasible.direction(x, g, formula)
    restarting = probing | update.must_restart(
        method,
        last.pair,
        unscaled=state.phase.restarting & ~state.phase.probing & ~updated,
        may_ask=last.pair_is_reliable & last.sizable,
        slope=dot(g, own),
    )
    d = lax.cond(restarting, steepest_descent, lambda: own)
    return d, Phase(jnp.bool_(False), restarting, probing)

"""The solver's part in a least-squares solve, where each point comes with its Jacobian's factor."""

from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import select
from jaxqn._core.sharding import on_mesh
from jaxqn._methods import LevenbergMarquardt, Memory
from jaxqn._solver.stall import StepInfo
from jaxqn._solver.state import Point, QNState


def update_model(state: QNState, trial: Point, step: StepInfo) -> tuple[Memory, Array]:
    """The memory after a trial, and whether that was accepted."""
    method, old, phase = cast(LevenbergMarquardt, state.setup.method), state.memory, state.phase

    def at_trial() -> Memory:
        memory = method.update(old, step.pair, step.retried)
        # A check's step may be of any length, and says nothing against the radius.
        radius = jnp.where(phase.restarting, jnp.maximum(old.radius, memory.radius), memory.radius)
        memory = select(step.pair_is_reliable, memory._replace(radius=radius), old)
        afresh = method.start(trial.x, trial.f)
        pressed = state.feasible.binding(trial.x, trial.g) & (trial.g != 0)
        free = ~(pressed | state.fixed.entries(state.setup.layout))
        memory, root = select(phase.starting, afresh, memory), cast(Array, trial.root)
        return on_mesh(method.linearize(memory, trial.x, trial.f, trial.g, root, free))

    accepted = state.search.accepted
    return lax.cond(accepted, at_trial, lambda: old), accepted


def screened(state: QNState, trial: Point) -> Array:
    """f at the trial, or inf if that is a first trial which the method turns down."""
    if trial.root is None:
        return trial.f
    method, feasible = cast(LevenbergMarquardt, state.setup.method), state.feasible
    retried = state.setup.strategy.outcome(state.search, trial.f).retried
    own = ~(retried | state.checking | state.phase.restarting | state.phase.starting)
    # A column may well vanish at a bound, as the rate of a decay does when its size is 0.
    lands = jnp.any((feasible.active(trial.x) != 0) & (trial.x != state.point.x))
    return jnp.where(own & ~lands & method.leads_astray(state.memory, trial.root), jnp.inf, trial.f)


def value_noise(state: QNState) -> Array | None:
    """How far f moves when the residuals are rounded, if the Jacobian tells."""
    if state.point.root is None:
        return None
    return jnp.sqrt(2 * state.point.f) * jnp.sqrt(state.memory.x_rounding)


def proves_minimum(state: QNState) -> Array | bool:
    """Whether the Jacobian leaves no doubt, so that the check of the curvature is not needed."""
    return state.point.root is not None and state.memory.at_minimum

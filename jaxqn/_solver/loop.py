"""The one flat loop: each pass evaluates the objective once."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.precision import quick_on_cpu
from jaxqn._core.sharding import on_mesh
from jaxqn._core.status import Status
from jaxqn._solver.driver import ask, tell
from jaxqn._solver.objective import Objective
from jaxqn._solver.state import QNState


class History(NamedTuple):
    """Entry k is the state after k iterations; later entries repeat the last, with α = 0."""

    fun: Array
    grad_norm: Array
    step: Array  # the step length α


def evaluate_once(state: QNState, objective: Objective) -> QNState:
    objective = objective.weighted(state.weight)
    return tell(state, state.setup.stepper.evaluate(state, objective, ask(state)))


def entry(state: QNState) -> History:
    f, grad_norm = map(state.unweighted, (state.point.f, state.progress.grad_norm))
    return History(f, grad_norm, state.progress.alpha)


def blank_history(state: QNState, length: int) -> History | None:
    return jax.tree.map(lambda value: jnp.full(length, value), entry(state)) if length else None


def run(
    state: QNState,
    objective: Objective,
    history_length: int,
    report: Callable[[QNState], None] | None = None,
    wants_stop: Callable[[QNState, Array], Array] | None = None,
    until: Array | None = None,
) -> tuple[QNState, History | None]:
    """Evaluate until the solve ends, or pause once `nfev` has reached `until`.

    `wants_stop` is told whether an iteration has just ended.
    """
    state, objective = on_mesh((state, objective))
    first = state.nit

    def record(history: History, state: QNState) -> History:
        row = state.nit - first
        return jax.tree.map(lambda a, new: a.at[row].set(new, mode="drop"), history, entry(state))

    def body(carry: tuple[QNState, History | None]) -> tuple[QNState, History | None]:
        before, history = carry
        state = evaluate_once(before, objective)
        if wants_stop:
            stop = wants_stop(state, (state.nit > before.nit) & ~before.done) & ~state.done
            state = replace(state, status=jnp.where(stop, Status.STOPPED.value, state.status))
        if report:
            report(state)
        return state, history and record(history, state)

    def goes_on(carry: tuple[QNState, History | None]) -> Array:
        return ~carry[0].done if until is None else ~carry[0].done & (carry[0].nfev < until)

    carry = state, blank_history(state, history_length)
    state, history = quick_on_cpu(lambda: lax.while_loop(goes_on, body, carry), objective)
    if history:
        reached = jnp.arange(history_length, dtype=first.dtype) <= state.nit - first
        padding = entry(state)._replace(step=jnp.zeros_like(state.progress.alpha))
        history = jax.tree.map(lambda a, last: jnp.where(reached, a, last), history, padding)
    state = state.at_best()
    if state.best and jax.tree.leaves(state.aux):
        output = state.point.output[0], objective(state.point.x).output[1]
        state = replace(state, point=state.point._replace(output=output))
    return state, history

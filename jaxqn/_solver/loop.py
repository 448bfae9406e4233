"""One pass, which evaluates the objective once, and the compiled loop of such passes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._core import lockstep
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._core.sharding import on_mesh
from jaxqn._core.status import Status
from jaxqn._objectives.objective import Objective
from jaxqn._solver import termination, weight
from jaxqn._solver.state import QNState, replace
from jaxqn._solver.verification import verified


class History(NamedTuple):
    """Entry k is the state after k iterations; later entries repeat the last, with α = 0."""

    fun: Array
    grad_norm: Array
    step: Array  # the step length α


_Carry = tuple[QNState, History | None]


def step(state: QNState, objective: Objective) -> QNState:
    objective, first = objective.weighted(state.weight), state.nfev == 0
    posed = objective.penalised(state.feasible) if state.duals else objective  # with no orthants
    state = state.setup.algorithm.step(replace(state, nfev=state.nfev + 1), posed)
    if objective.is_differenced:
        state = replace(state, noise=objective.noise(state.point.f))
    if state.weight is not None:
        state = weight.adjusted(state, state.weight)
    if state.setup.returns.has_jac:
        fit = getattr(objective, "plain", objective)  # without any constraints
        state = verified(state, fit.model, first)
    if objective.model.facts.structure:
        state = verified(state, objective.model, first)
    return replace(state, status=termination.within_budget(state))


def finished(state: QNState, objective: Objective) -> QNState:
    """At the point that it returns."""
    state = state.at_best()
    if not (state.best and jax.tree.leaves(state.aux)):
        return state
    output = state.point.output[0], objective(state.point.x).output[1]
    return replace(state, point=state.point._replace(output=output))


def entry(state: QNState) -> History:
    f, grad_norm = map(state.unweighted, (state.point.f, state.progress.grad_norm))
    return History(f, grad_norm, state.progress.alpha)


def blank_history(state: QNState, length: int) -> History | None:
    return jax.tree.map(lambda value: jnp.full(length, value), entry(state)) if length else None


def run(
    state: QNState,
    objective: Objective,
    history_length: int = 0,
    report: Callable[[QNState], None] | None = None,
    wants_stop: Callable[[QNState, Array], Array] | None = None,
    until: Array | None = None,
    lanes: int = 1,
) -> tuple[QNState, History | None]:
    """Step until the solve ends, or pause once `nfev` has reached `until`.

    `wants_stop` is told whether an iteration has just ended. Up to so many `lanes` run in lockstep.
    """
    state, objective = on_mesh((state, objective))
    first = state.nit

    def body(carry: _Carry, problem: tuple[Objective, Array]) -> _Carry:
        (before, history), (objective, first) = carry, problem
        state = step(before, objective)
        if wants_stop:
            stop = wants_stop(state, (state.nit > before.nit) & ~before.done) & ~state.done
            state = replace(state, status=xp.where(stop, Status.STOPPED.value, state.status))
        if report:
            report(state)
        record = lambda a, new: a.at[state.nit - first].set(new, mode="drop")
        return state, history and jax.tree.map(record, history, entry(state))

    def goes_on(carry: _Carry) -> Array:
        return ~carry[0].done if until is None else ~carry[0].done & (carry[0].nfev < until)

    carry, problem = (state, blank_history(state, history_length)), (objective, first)
    if lanes >= lockstep.WIDE:
        state, history = lockstep.while_loop(goes_on, body, carry, problem)
    else:
        state, history = while_loop(goes_on, lambda carry: body(carry, problem), carry)
    if history:
        reached = jnp.arange(history_length, dtype=first.dtype) <= state.nit - first
        padding = entry(state)._replace(step=jnp.zeros_like(state.progress.alpha))
        history = jax.tree.map(lambda a, last: jnp.where(reached, a, last), history, padding)
    return finished(state, objective), history

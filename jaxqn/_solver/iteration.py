"""The solver, driven from outside: `ask` for a trial point, and `tell` its value and gradient."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arithmetic import dot, max_norm, select
from jaxqn._core.status import Status
from jaxqn._solver import direction, rounding, stall, termination
from jaxqn._solver.measuring import Measures, measure
from jaxqn._solver.state import ConvergenceState, Phase, Point, QNState, Setup, StoppingCriteria
from jaxqn._solver.strategy import Search
from jaxqn._solver.update import update_hessian


class Start(NamedTuple):
    """What a solve begins with. It is smaller than a state, which matters in a batch."""

    setup: Setup
    criteria: StoppingCriteria
    feasible: FeasibleSet
    x: Array
    H0: Array | None = None
    output: Any = None  # stands in for the objective's until the first evaluation

    def state(self) -> QNState:
        setup, criteria, feasible, x, H0, output = self
        x = setup.layout.round(feasible.project(x))
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        return QNState(
            setup=setup,
            criteria=criteria,
            feasible=feasible,
            point=Point(x, zero, jnp.zeros_like(x), output),
            memory=setup.method.start(x, zero + 1 if H0 is None else H0),
            phase=Phase.first(restarting=H0 is None),
            search=setup.strategy.at_point(x),
            convergence=ConvergenceState.start(max_norm(x), rounding.typical_size(x)),
            status=termination.initial_status(feasible),
            nit=count,
            nfev=count,
            nskip=count,
            nrestart=count,
        )


def reopen(state: QNState, warm_start: Array) -> QNState:
    """Set a state running again, exactly where its budget ended.

    A warm start keeps only x and H, and so does a solve that ended for any other reason.
    """
    paused = ~state.done
    for budget in (Status.MAX_ITER, Status.MAX_EVALS):
        paused |= state.status == budget.value
    paused &= ~warm_start
    afresh = Phase.first(restarting=state.nit == 0), state.setup.strategy.at_point(state.point.x)
    phase, search = select(paused, (state.phase, state.search), afresh)
    status = termination.initial_status(state.feasible)
    state = replace(state, phase=phase, search=search, status=status)
    return replace(state, status=jnp.where(paused, termination.within_budget(state), status))


def ask(state: QNState) -> Array:
    """The point at which to evaluate the objective next."""
    x = state.setup.strategy.trial(state.search, state.point.x)
    return state.setup.layout.round(state.feasible.project(x))


def tell(state: QNState, trial: Point, *, move: bool = True) -> QNState:
    """The state after the objective was evaluated at `ask(state)`.

    A caller who moves x itself passes `move=False` until `state.search_ended`, and then
    reports where it went with `move_to`.
    """
    if not move:
        return _judge(state, trial.f, dot(trial.g, state.search.d))
    measures = measure(state, trial)
    state = _finish_iteration(_judge(state, trial.f, measures.slope), trial, measures)
    return replace(state, status=termination.within_budget(state))


def move_to(state: QNState, point: Point, true_gradient: Array) -> QNState:
    """Finish the iteration at a point that the caller has chosen.

    H and the next direction follow `point.g`, which the caller may have clipped or masked.
    The search along that direction follows `true_gradient`.
    """
    strategy = state.setup.strategy
    state = replace(state, search=strategy.accept(state.search))
    state = _finish_iteration(state, point, measure(state, point))
    return replace(state, search=strategy.with_gradient(state.search, true_gradient))


def _judge(state: QNState, f: Array, slope: Array) -> QNState:
    search = state.setup.strategy.judge(state.search, f - state.point.f, slope)
    return replace(state, search=search, nfev=state.nfev + 1)


def _finish_iteration(state: QNState, trial: Point, measures: Measures) -> QNState:
    """If the search has ended: update H, move, test for the end, and begin the next search."""
    method, phase, pair = state.setup.method, state.phase, measures.pair
    step, convergence = stall.assess_step(state, trial, measures)
    reliable = step.pair_is_reliable

    def fresh_start() -> tuple[Array, Array]:
        diagonal = direction.restart_diagonal(pair.x, state.convergence, phase.probing)
        return diagonal, phase.probing | method.scale_initial

    memory, updated = update_hessian(
        method, state.memory, pair, reliable, phase.restarting, fresh_start
    )
    # Point and memory change outside the next `cond`, or XLA would copy them through it.
    # `updated` implies `accepted`: naming it tells XLA that the old point has been read.
    state = replace(
        state,
        point=select(state.search.accepted | updated, trial, state.point),
        memory=memory,
        nit=_count(state.nit, step.moved),
        nskip=_count(state.nskip, reliable & ~updated),
        nrestart=_count(state.nrestart, reliable & phase.restarting & (state.nit > 0)),
    )
    method_stopped = reliable & method.wants_stop(pair)

    def next_iteration() -> tuple[ConvergenceState, Array, Phase, Search]:
        now = replace(state, convergence=convergence)
        status = termination.check_termination(now, step, measures, method_stopped)
        d, phase = direction.next_direction(now, step, updated)
        search = state.setup.strategy.begin(replace(now, phase=phase), d, step)
        return convergence, status, phase, search

    unchanged = state.convergence, state.status, phase, state.search
    convergence, status, phase, search = lax.cond(
        state.search_ended, next_iteration, lambda: unchanged
    )
    return replace(state, convergence=convergence, status=status, phase=phase, search=search)


def _count(counter: Array, happened: Array) -> Array:
    return counter + happened.astype(counter.dtype)

"""The solver, driven from outside: `ask` for a trial point, and `tell` its evaluation."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import Box, FeasibleSet
from jaxqn._check import Check
from jaxqn._core.arithmetic import max_norm, select
from jaxqn._core.fixed import Held, NothingFixed
from jaxqn._core.lockstep import branch, rarely
from jaxqn._core.status import Status
from jaxqn._solver import checking, rounding, termination, weight
from jaxqn._solver.best import Best
from jaxqn._solver.divergence import Trail, slow_run
from jaxqn._solver.loss import Loss
from jaxqn._solver.objective import Point
from jaxqn._solver.progress import Progress
from jaxqn._solver.rows import Duals, Rows
from jaxqn._solver.search import Search
from jaxqn._solver.state import Phase, QNState, Setup, StoppingCriteria, Teller


def ask(state: QNState) -> Array:
    """The point at which to evaluate the objective next."""
    x, step = state.point.x, state.search.step
    if state.max_step is not None:  # only a probe can be longer
        step = step * jnp.minimum(1, state.max_alpha(step))
    return state.setup.layout.round(state.feasible.project(x + step))


def tell(before: QNState, trial: Any) -> QNState:
    """The state after the objective was evaluated at `ask(before)`."""
    state, stalled, due = descend(before, trial, before.setup.stepper.tell)
    if state.check:
        state = rarely(due, lambda: checking.advance(state, trial, stalled), state)
    return replace(state, status=termination.within_budget(state))


def descend(before: QNState, trial: Any, teller: Teller) -> tuple[QNState, Array, Array]:
    """The stepper's share of `tell`, whether it has stalled, and whether the check is due."""
    state, stalled, due = advance(before, trial, teller)
    if state.weight is None:
        return state, stalled, due
    state, anew = weight.adjusted(state, state.weight)
    return state, stalled & ~anew, due & ~anew


def advance(before: QNState, trial: Any, teller: Teller) -> tuple[QNState, Array, Array]:
    """The same with the weight left as it is."""
    state, stalled = teller(replace(before, nfev=before.nfev + 1), trial)
    moved = state.nit > before.nit
    if before.max_step is not None:
        stalled, moved = stalled & ~(moved & before.capped), moved & ~before.capped
    if not state.trail:
        return _ended_if(stalled, state, before), stalled, jnp.bool_(False)
    starting = before.progress.f_start == -jnp.inf
    trail = state.trail.extended(state.point, state.progress, state.nfev, starting)
    state = replace(state, trail=trail)
    return state, stalled, checking.is_due(state, stalled, moved)


def _ended_if(stalled: Array, state: QNState, before: QNState) -> QNState:
    """With no check, the stepper's own model says whether a stall is at a minimum."""
    minimum = lambda: state.setup.stepper.promises_nothing(before) | (state.progress.grad_norm == 0)
    end = lambda: termination.after_stall(state, minimum())
    return replace(state, status=branch(stalled & ~state.done, end, lambda: state.status))


class Start(NamedTuple):
    """What a solve begins with. It is smaller than a state, which matters in a batch."""

    setup: Setup
    criteria: StoppingCriteria
    feasible: FeasibleSet
    x: Array
    H0: Array | None = None
    output: Any = None  # stands in for the objective's until the first evaluation
    fixed: Held = NothingFixed()
    loss: Loss | None = None
    max_step: Array | None = None
    may_level: Any = True  # as the objective says
    weight: Array | None = None

    def state(self) -> QNState:
        setup, criteria, feasible, x, H0, output, fixed, loss, max_step, may_level, _ = self
        if self.weight is not None:
            feasible = weight.penalty_weighted(self.weight, feasible)
        x = setup.layout.round(feasible.project(x))
        feasible = feasible.l1.orthant(x, x) if feasible.l1 else feasible
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        flat, bounded = not setup.layout.intact, isinstance(feasible, Box)
        check = Check.unused(x, flat, bounded) if setup.check else None
        return QNState(
            setup=setup,
            criteria=criteria,
            feasible=feasible,
            point=Point(x, zero, jnp.zeros_like(x), output),
            memory=setup.method.start(x, zero + 1 if H0 is None else H0),
            phase=jnp.int32(Phase.START),
            search=Search.at_point(x, restarting=H0 is None),
            progress=Progress.start(x),
            check=check,
            trail=check and Trail.start(x, check, may_level),
            next_check=jnp.int32(slow_run(x.size)),
            status=termination.initial_status(feasible),
            nit=count,
            nfev=count,
            nskip=count,
            nrestart=count,
            fixed=fixed,
            loss=loss,
            max_step=max_step,
            weight=self.weight,
            duals=Duals.unknown(setup.rows.size, x.dtype) if setup.rows else None,
            best=Best.unknown(x, setup.rows.size) if setup.rows else None,
        )


class Reopening(NamedTuple):
    """What a solve goes on from."""

    ended: QNState
    more: StoppingCriteria
    here: Point  # a new evaluation at its x
    warm: Array | bool
    rows: Rows | None = None  # of any constraints, at x

    def state(self) -> QNState:
        """Running again, exactly where its budget or its callback ended it.

        It keeps only x and H after a warm start, a change of the objective, or any other end.
        But a solve that has diverged stays so, since a new start there would pass for a minimum.
        """
        state, point = self.ended, self.ended.point
        paused, diverged = ~state.done, state.status == Status.DIVERGED.value
        for pause in (Status.MAX_ITER, Status.MAX_EVALS, Status.STOPPED):
            paused |= state.status == pause.value
        same = jnp.logical_not(self.warm) & _agrees(state, self.here)
        if state.duals and self.rows:
            same &= state.duals.agree_with(self.rows)
        state = state.at_last(paused | diverged)
        point = state.point
        state = replace(
            state,
            criteria=state.criteria.extended(self.more.typed(point.x.dtype), state.nit, state.nfev),
            point=point._replace(output=(point.output[0], self.here.output[1])),
            status=termination.initial_status(state.feasible),
        )
        afresh = replace(
            state,
            point=state.point._replace(f=jnp.zeros_like(point.f), g=jnp.zeros_like(point.g)),
            phase=jnp.int32(Phase.START),
            search=Search.at_point(point.x, restarting=state.nit == 0),
            progress=state.progress.anew(),
            check=state.check and state.check.forgotten(),
            best=state.best and Best.unknown(point.x, state.best.iterate.duals.multipliers.size),
        )
        status = jnp.where(diverged, Status.DIVERGED.value, termination.within_budget(state))
        return select(same & (paused | diverged), replace(state, status=status), afresh)


Origin = Start | Reopening


def _agrees(state: QNState, point: Point) -> Array:
    """Whether `point`, a new evaluation at x, is the state's own to within rounding."""
    eps, old = state.setup.eps, state.point
    g, g_old = (state.feasible.finite_gradient(p.x, p.g) for p in (point, old))
    same_value = jnp.abs(point.f.astype(old.f.dtype) - old.f) <= rounding.value_noise(old.f, eps)
    return same_value & (max_norm(g - g_old) <= eps**0.5 * max_norm(g_old))

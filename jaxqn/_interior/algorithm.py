"""A pass: judge the trial, choose the problem to go on with, and take Newton's step on it.

The barrier phase follows Wächter and Biegler (2006). A crossover ends it, and serves a warm start.
"""

import dataclasses
from typing import Any, cast

from jax import Array

from jaxqn._constrained.algorithm import ConstrainedAlgorithm
from jaxqn._core.arithmetic import max_norm, select
from jaxqn._core.control import branch
from jaxqn._core.engine import xp
from jaxqn._core.status import Status
from jaxqn._implicit.covariance import Errors
from jaxqn._implicit.rule import Answer
from jaxqn._interior import (
    arrival,
    barrier,
    crossover,
    jumps,
    newton,
    search,
    sensitivity,
    termination,
)
from jaxqn._interior.filter import Filter
from jaxqn._interior.iterate import Iterate
from jaxqn._interior.optimality import Residuals
from jaxqn._interior.scales import Scales
from jaxqn._interior.state import (
    Aim,
    Correction,
    Counts,
    Crossover,
    InteriorState,
    Restoration,
    Search,
    Task,
)
from jaxqn._objectives.constrained import Constrained
from jaxqn._objectives.objective import Point
from jaxqn._objectives.rows import Duals, Rows
from jaxqn._solver.algorithm import Request
from jaxqn._solver.state import QNState, replace
from jaxqn._solver.termination import first_that_holds
from jaxqn._sparse import Lagrangian, Symmetric

# A crossover is tried at each μ below this, in units of f, if δ is at most the second number.
_CROSSING, _CONVEX = 1e-5, 1e-4

# After so many crossovers the barrier must finish alone. The others end the solve.
_CROSSOVERS, _STALLS, _RESTORATIONS, _SHORTENINGS = 6, 8, 40, 30


@dataclasses.dataclass(frozen=True)
class InteriorPoint(ConstrainedAlgorithm):
    structure: Lagrangian
    may_level: bool  # as the objective says

    @property
    def max_iter(self) -> int:
        return 3000

    def name(self, state: InteriorState) -> str:
        return f"an interior-point method on {self.structure}"

    def start(self, shared: QNState, H0: Array | None, may_level: Any) -> InteriorState:
        x, multipliers = shared.point.x, xp.zeros_like(cast(Duals, shared.duals).multipliers)
        here = Iterate.at(xp.append(x, multipliers), multipliers)
        zeros, zero, none, no = xp.zeros_like(here.v), here.mu, xp.int32(0), xp.bool_(False)
        return shared.extended(
            InteriorState,
            task=xp.int32(Task.START),
            iterate=here,
            pending=here,
            K=Symmetric(zeros, xp.zeros(self.structure.places[0].size, x.dtype), self.structure),
            residuals=Residuals.blank(zeros, x.size),
            scales=Scales.blank(zeros),
            delta=zero,
            last_delta=zero,
            implied=xp.zeros_like(zeros, bool),
            exact=no,
            first_slope=xp.zeros_like(x),
            search=Search(
                here,
                zero,
                zero,
                none,
                Correction(multipliers, zero, zero, none),
                zeros,
                no,
            ),
            filter=Filter.of(zero),
            crossover=Crossover(no, zeros, no, zero, here),
            restoration=Restoration(
                xp.int32(Aim.OBJECTIVE), zero, multipliers + 1, zero + 1, zero, zero
            ),
            counts=Counts(*[none] * 6),
        )

    def restarted(self, state: InteriorState, keeps_hessian: Array) -> InteriorState:
        """It keeps the multipliers and the units."""
        cold, multipliers = self.start(state, None, True), cast(Duals, state.duals).multipliers
        here = cold.pending._replace(multipliers=multipliers)
        warm = replace(cold, iterate=here, pending=here, scales=state.scales).next(Task.WARM_START)
        return select(keeps_hessian & ~state.restoring, warm, cold)

    def reweighted(self, state: InteriorState) -> InteriorState:
        """A fit that has shrunk keeps the ratios of its units, which its rounding would spoil."""
        size = max_norm(state.point.x / state.scales.units[: state.n])
        scales = Scales.blank(state.scales.units)._replace(units=size * state.scales.units)
        return self.restarted(
            replace(state, scales=scales), (state.nit > 0) & (size > 0) & (size < 1)
        )

    def conditions(self, answer: Answer) -> sensitivity.FactoredConditions:
        return sensitivity.FactoredConditions(answer)

    def covariance(self, state: Any, objective: Any, request: Request) -> Errors:
        return sensitivity.covariance(state, objective, request)

    def inverse_hessian(self, state: InteriorState, v: Array) -> Array:
        return sensitivity.inverse_hessian(state, v)

    def step(self, before: InteriorState, problem: Constrained) -> InteriorState:
        x = before.setup.layout.round(before.pending.v[: before.n])
        point, rows = problem(x), problem.rows(x)
        accepted, state = _judged(before, point, rows)
        state = branch(accepted, lambda: _arrived(state, problem, point, rows), lambda: state)
        status = xp.where(before.is_at(Task.LAND), state.at_rounding.value, state.status)
        state = replace(state, status=status)
        state = branch(state.is_at(Task.PLAN) & ~state.done, lambda: _aimed(state), lambda: state)
        plans = (state.is_at(Task.PLAN) | state.is_at(Task.CORRECT)) & ~state.done
        state = branch(plans, lambda: _planned(state, problem), lambda: state)
        jumping = (state.task >= Task.RETREAT.value) & ~state.done
        return branch(jumping, lambda: jumps.taken(state), lambda: state)


def _judged(state: InteriorState, point: Point, rows: Rows) -> tuple[Array, InteriorState]:
    """Only the barrier's steps have a line search."""
    usable, starting = arrival.is_usable(point, rows), state.task >= Task.START.value
    usable &= ~state.is_at(Task.LAND) | xp.all(
        xp.abs(rows.excess) <= state.residuals.room[state.n :]
    )

    def as_it_is() -> tuple[Array, InteriorState]:
        refused = select(state.crossover.running, state.next(Task.RETREAT), jumps.shortened(state))
        status = first_that_holds((state.search.tries >= _SHORTENINGS, Status.NON_FINITE))
        return usable | starting, select(usable | starting, state, replace(refused, status=status))

    searching = (state.task < Task.JUMP.value) & ~state.crossover.running
    return branch(searching, lambda: search.judge(state, point.f, rows.c, usable), as_it_is)


def _arrived(old: InteriorState, problem: Constrained, point: Point, rows: Rows) -> InteriorState:
    state, starting = arrival.at(old, problem, point, rows), old.task >= Task.START.value
    broken = ~(arrival.is_usable(point, rows) & xp.all(xp.isfinite(state.K.below)))
    status = first_that_holds(
        (~rows.is_valid, Status.INVALID_BOUNDS),
        (broken & (starting | old.is_at(Task.JUMP)), Status.NON_FINITE),
    )
    status = xp.where(status == Status.RUNNING.value, termination.on_arrival(state, old), status)
    state = replace(state, status=status)

    def begin() -> InteriorState:
        warm = crossover.warm(state, first := jumps.first_iterate(state)).next(Task.PLAN)
        cold = replace(state, crossover=state.crossover._replace(saved=first)).next(Task.CENTRE)
        return select(old.is_at(Task.WARM_START), warm, cold)

    return branch(starting, begin, lambda: state.next(Task.PLAN))


def _aimed(state: InteriorState) -> InteriorState:
    """With the next μ, or in a crossover, or else about to jump."""
    watched = lambda: crossover.watched(state, state.residuals.error(state.limits, state.scales))
    theta = barrier.merit(state, state.iterate, state.point.f, state.rows.c).theta
    new = branch(state.crossover.running, watched, lambda: _on_the_path(state, theta))
    restored = (theta < state.restoration.goal) | cast(Duals, state.duals).are_met
    returns = state.restoring & restored
    spent = returns & (state.counts.restorations >= _RESTORATIONS)
    status = xp.where(
        spent, Status.LINE_SEARCH_FAILED.value, xp.where(returns, state.status, new.status)
    )
    return replace(new, status=status).next(xp.where(returns, Task.RETURN.value, new.task))


def _on_the_path(state: InteriorState, theta: Array) -> InteriorState:
    """A stall may be due to noise if θ is tiny. Otherwise only restoration can help."""
    eps, force, counts = state.setup.eps, state.scales.force, state.counts
    stalled, old = counts.idle >= search.IDLE, state.iterate.mu
    spent = stalled & (counts.stalls + 1 >= _STALLS)
    lost = stalled & ~state.restoring & (theta > xp.where(counts.stalls > 0, 0, eps**0.5))
    tries = (counts.crossovers < _CROSSOVERS) & (stalled | (state.delta <= _CONVEX * force))
    tries &= ~state.restoring
    least = xp.where(tries, xp.minimum(_CROSSING * force, old), eps**3 * force)
    mu = xp.where(lost, old, barrier.next_mu(state, stalled, xp.maximum(least, eps**3 * force)))
    mu = xp.maximum(mu, xp.minimum(eps**3 * force, old))
    mu = xp.where((mu == old) & ~stalled & (counts.stalls == 0), barrier.unjammed(state), mu)
    stalls = xp.where(stalled, counts.stalls + 1, xp.where(mu < old, 0, counts.stalls))
    state = replace(
        state,
        iterate=state.iterate._replace(mu=mu),
        filter=select(mu != old, state.filter.emptied(), state.filter),
        status=first_that_holds(
            (spent & state.is_last_aim, Status.INFEASIBLE),
            (spent & ~state.restoring, Status.LINE_SEARCH_FAILED),
        ),
    ).counting(stalls=stalls, idle=xp.where(stalled | (mu != old), 0, counts.idle))
    crossing = crossover.begun(state, state.iterate, vouched=True)
    crossing = crossing.counting(crossovers=counts.crossovers + 1)
    state = select((mu < old) & (mu < _CROSSING * force) & tries, crossing, state)
    return state.next(xp.where(lost | spent, Task.RESTORE.value, Task.PLAN.value))


def _planned(state: InteriorState, problem: Constrained) -> InteriorState:
    stationary = termination.is_stationary(state) & state.is_at(Task.PLAN)
    found = newton.direction(state, problem, stationary)
    state = termination.after_direction(state, found, stationary)

    def trying() -> InteriorState:
        stepped = lambda: crossover.stepped(state, found)
        return branch(state.crossover.running, stepped, lambda: search.begin(state, found))

    return branch(
        (state.task < Task.RETREAT.value) & ~state.is_at(Task.LAND), trying, lambda: state
    )

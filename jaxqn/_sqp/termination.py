"""After SQP's subproblem: try its step, check the curvature, begin or end restoration, or stop."""

from typing import NamedTuple, cast

from jax import Array

from jaxqn._core import rounding
from jaxqn._core.arithmetic import dot, select
from jaxqn._core.engine import xp
from jaxqn._core.status import Status
from jaxqn._descent.divergence import has_died_away, is_ignored
from jaxqn._objectives.rows import Duals
from jaxqn._solver import termination
from jaxqn._solver.state import replace
from jaxqn._sqp import rescaling
from jaxqn._sqp.merit import Merit
from jaxqn._sqp.restoration import Restoration
from jaxqn._sqp.state import Counts, SQPState, Task
from jaxqn._sqp.subproblem import Plan

# Iterations in a row that make a stall, by gaining nothing.
_IDLE = 3

# The most steps after a check has passed. One is usually enough; a singular minimum needs a cap.
_POLISHES = 6

# A variable diverges if it is this many times its start, and Newton's step adds this share.
_FAR, _ONWARDS = 10.0, 1e-3


class _Standing(NamedTuple):
    hopeless: Array  # no step makes progress
    stalled: Array  # or none is worth taking
    checked: Array  # a check has been made here
    passed: Array  # and has found a minimum of the present aim
    final: Array  # no further check could add anything


def decide(state: SQPState, plan: Plan, may_level: bool) -> SQPState:
    hopeless, stalled, checked, passed, final = _standing(state, plan)
    counts = state.counts._replace(polishing=xp.where(checked, state.counts.polishing + 1, 0))
    feasible, restoring = cast(Duals, state.duals).are_met, state.restoration.running
    grown = termination.has_grown(state, rounding.far(state.setup.eps))
    if state.weight is not None:  # huge residuals may need an x that grows as much
        grown &= state.weight >= 1

    # A check means nothing at an infeasible x, so first restart H, and then change the `Aim`.
    lost = plan.solution.stuck | grown
    may_check = feasible | restoring
    misled = state.arc.failed & checked & ~passed & ~final  # by the curvature that was measured
    retry = ~state.unscaled & (misled | (~may_check & hopeless & ~lost))
    ended = may_check & stalled & final
    # In the user's units, the rounding of a large row would excuse a contradiction of small ones.
    rough = restoring & ~state.restoration.is_last & ended & _is_noise(state, plan)
    restored = restoring & (feasible | rough | (plan.here.f <= state.restoration.goal))
    deeper = xp.where(restoring, ended & ~restored, ~feasible & ~retry & (hopeless | lost))

    solving, exact = feasible & ~restoring, state.criteria.gtol is None
    ran_off = may_level and _has_run_off(state, plan, ended)
    units = rescaling.units(state, plan, passed | ~solving)
    ends = (solving & ended) | state.restoration.is_circling
    infeasible = deeper & state.restoration.is_last
    rescales = (ends | infeasible) & xp.any(units != state.scales.units)
    status = termination.first_that_holds(
        (solving & (state.settled | _meets_gtol(state)), Status.CONVERGED),
        (solving & termination.is_unbounded(state), Status.UNBOUNDED),
        (solving & (grown | ran_off), Status.DIVERGED),
        (rescales, Status.RUNNING),
        (solving & ended & passed, Status.CONVERGED if exact else Status.PRECISION_LIMIT),
        (ends, Status.LINE_SEARCH_FAILED),
        (infeasible, Status.INFEASIBLE),
    )
    # A long run may be slow because H is poor, which a check corrects.
    checks = may_check & (stalled | (state.nfev >= state.next_check))
    next_check = xp.where(checks, xp.maximum(state.next_check, 2 * state.nfev), state.next_check)
    state = replace(state, status=status, next_check=next_check, counts=counts)
    task = xp.where(checks & (state.reduced is not None), Task.CHECK.value, Task.STEP.value)
    trying = state.trying(task, state.arc.alpha * plan.d)
    turning = (retry | restored | deeper | rescales) & ~state.done
    turned = _turned(state, plan, restored, deeper, rough)
    return select(turning, select(rescales, _in_units(turned, units), turned), trying)


def _standing(state: SQPState, plan: Plan) -> _Standing:
    eps, exact, length = state.setup.eps, state.criteria.gtol is None, state.length(plan.d)
    zero = xp.where(cast(Duals, state.duals).are_met, state.zero(plan.here), 0)
    last_bits = 4 * eps * (xp.abs(plan.here.x) + zero)
    hopeless = xp.all(xp.abs(plan.d) <= last_bits) | ~(length < xp.inf)
    hopeless |= state.arc.failed | (state.counts.idle >= _IDLE)
    stalled = hopeless | (exact and plan.gain <= plan.tolerance)
    if not state.reduced:
        promises_nothing = (plan.gain <= state.arc.noise) | (length <= eps**0.5)
        return _Standing(hopeless, stalled, stalled, promises_nothing, stalled)
    stands, final = state.reduced.verdict(plan.here.lagrangian(state.multipliers))
    passed = stands & state.reduced.check.passed
    # The step of a check that has failed is tried, however little it promises.
    stalled = xp.where(stands & (state.counts.polishing == 0), hopeless, stalled)
    # A step of a few last digits may be all that a row still needs.
    short = (length <= eps ** (2 / 3)) & ~state.restoration.running
    polished = (state.counts.polishing >= _POLISHES) | (exact and short)
    return _Standing(
        hopeless, xp.where(passed, hopeless | polished, stalled), stands, passed, final
    )


def _meets_gtol(state: SQPState) -> Array | bool:
    """With multipliers only for the rows that are at a limit."""
    if (gtol := state.gtol) is None:
        return False
    rows, multipliers, tolerance = cast(Duals, state.duals)
    at_limits = xp.all(xp.abs(rows.c - rows.binding(multipliers)) <= tolerance)
    return at_limits & (state.progress.grad_norm <= gtol)


def _has_run_off(state: SQPState, plan: Plan, ended: Array) -> Array:
    """Whether x has grown far along descent, and the step still points outward or f ignores it."""
    (x0, g0), x, f = state.origin, plan.here.x, plan.here.f
    far = xp.abs(x) > _FAR * xp.maximum(xp.abs(x0), state.scales.units)
    loose = (plan.d * x > _ONWARDS * x**2) & (ended | has_died_away(f))
    if state.reduced:
        check, free = state.reduced.check, state.reduced.basis.free
        loose |= ended & free & is_ignored(x, f, check)
    # On a face of a linear program x is undetermined too, but there g does not shrink.
    faded = (g0 * x < 0) & (xp.abs(plan.here.g) < _ONWARDS * xp.abs(g0))
    return xp.any(far & loose) & xp.any(far & faded)


def _is_noise(state: SQPState, plan: Plan) -> Array:
    """Whether the least violation r is the noise of the rows, and in their last digits.

    There pᵀc is stationary for the pulls p, so no x meets every row if pᵀr = 2f > |p|ᵀtolerance.
    """
    sizes = plan.posed._replace(floor=state.scales.unshrunk.typical).row_sizes()
    small = xp.all(xp.abs(plan.posed.rows.excess) <= state.setup.eps**0.5 * sizes)
    explained = dot(xp.abs(plan.here.pulls), state.tolerance(plan.posed)) / 2
    return small & (plan.here.f <= explained)


def _turned(state: SQPState, plan: Plan, restored: Array, deeper: Array, rough: Array) -> SQPState:
    """Ready to plan again, with a blank H and perhaps another aim."""
    excess, old, reduced = plan.posed.rows.excess, state.restoration, state.reduced
    new = select(deeper, old.deepened(excess, state.scales.rows, state.general), old)
    return replace(
        state,
        nrestart=state.nrestart + 1,
        task=xp.int32(Task.PLAN),
        blank=xp.bool_(True),
        gain=xp.full_like(state.gain, xp.inf),
        settled=xp.bool_(False),
        roughness=xp.maximum(state.roughness, xp.where(rough, 4 * xp.abs(excess), 0)),
        arc=state.arc._replace(failed=xp.bool_(False)),
        counts=Counts.none(),
        scales=state.scales.of_another_f(),
        merit=Merit.blank(excess),
        restoration=select(restored, old.ended(), new),
        reduced=reduced and select(restored | deeper, reduced.forgotten(), reduced),
    )


def _in_units(state: SQPState, units: Array) -> SQPState:
    return replace(
        state,
        scales=state.scales._replace(units=units, rows=xp.zeros_like(state.scales.rows)),
        restoration=Restoration.unused(state.multipliers),
        reduced=state.reduced and state.reduced.forgotten(),
    )

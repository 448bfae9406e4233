"""After SQP's subproblem: try its step, check the curvature, begin or end restoration, or stop."""

from dataclasses import replace
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._constrained import course as sqp
from jaxqn._constrained import rescaling
from jaxqn._constrained.course import Counts, Course, Stage, with_course
from jaxqn._constrained.merit import Merit
from jaxqn._constrained.planning import Plan
from jaxqn._constrained.restoration import Restoration
from jaxqn._core.arithmetic import dot, select
from jaxqn._core.status import Status
from jaxqn._solver import rounding, termination
from jaxqn._solver.divergence import has_died_away, is_ignored
from jaxqn._solver.rows import Duals
from jaxqn._solver.state import QNState

# Iterations in a row that make a stall, by gaining nothing or by failing to meet the linearisation.
_IDLE, _ELASTIC = 3, 10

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


def decide(state: QNState, plan: Plan, may_level: bool) -> QNState:
    course: Course = state.memory
    hopeless, stalled, checked, passed, final = _standing(state, plan)
    counts = course.counts._replace(polishing=jnp.where(checked, course.counts.polishing + 1, 0))
    feasible, restoring = cast(Duals, state.duals).are_met, course.restoration.running
    grown = termination.has_grown(state, rounding.far(state.setup.eps))
    if state.weight is not None:  # huge residuals may need an x that grows as much
        grown &= state.weight >= 1

    # A check means nothing at an infeasible x, so first restart H, and then change the `Aim`.
    lost = plan.solution.stuck | (counts.elastic >= _ELASTIC) | grown
    may_check = feasible | restoring
    misled = course.line.failed & checked & ~passed & ~final  # by the curvature that was measured
    retry = ~course.unscaled & (misled | (~may_check & hopeless & ~lost))
    ended = may_check & stalled & final
    # In the user's units, the rounding of a large row would excuse a contradiction of small ones.
    rough = restoring & ~course.restoration.is_last & ended & _is_noise(state, plan)
    restored = restoring & (feasible | rough | (plan.here.f <= course.restoration.goal))
    deeper = jnp.where(restoring, ended & ~restored, ~feasible & ~retry & (hopeless | lost))

    solving, exact = feasible & ~restoring, state.criteria.gtol is None
    ran_off = may_level and _has_run_off(state, plan, ended)
    units = rescaling.units(state, plan, passed | ~solving)
    ends = (solving & ended) | course.restoration.is_circling
    infeasible = deeper & course.restoration.is_last
    rescales = (ends | infeasible) & jnp.any(units != course.scales.units)
    status = termination.first_that_holds(
        (solving & (course.settled | _meets_gtol(state)), Status.CONVERGED),
        (solving & termination.is_unbounded(state), Status.UNBOUNDED),
        (solving & (grown | ran_off), Status.DIVERGED),
        (rescales, Status.RUNNING),
        (solving & ended & passed, Status.CONVERGED if exact else Status.PRECISION_LIMIT),
        (ends, Status.LINE_SEARCH_FAILED),
        (infeasible, Status.INFEASIBLE),
    )
    # A long run may be slow because H is poor, which a check corrects.
    checks = may_check & (stalled | (state.nfev >= state.next_check))
    next_check = jnp.where(checks, jnp.maximum(state.next_check, 2 * state.nfev), state.next_check)
    state = with_course(replace(state, status=status, next_check=next_check), counts=counts)
    stage = jnp.where(checks & (course.reduced is not None), Stage.CHECK.value, Stage.STEP.value)
    trying = sqp.trying(state, stage, course.line.alpha * plan.d)
    turning = (retry | restored | deeper | rescales) & ~state.done
    turned = _turned(state, plan, restored, deeper, rough)
    return select(turning, select(rescales, _in_units(turned, units), turned), trying)


def _standing(state: QNState, plan: Plan) -> _Standing:
    course: Course = state.memory
    eps, exact, length = state.setup.eps, state.criteria.gtol is None, sqp.length(state, plan.d)
    zero = jnp.where(cast(Duals, state.duals).are_met, sqp.zero(state, plan.here), 0)
    last_bits = 4 * eps * (jnp.abs(plan.here.x) + zero)
    hopeless = jnp.all(jnp.abs(plan.d) <= last_bits) | ~(length < jnp.inf)
    hopeless |= course.line.failed | (course.counts.idle >= _IDLE)
    stalled = hopeless | (exact and plan.gain <= plan.tolerance)
    if not course.reduced:
        promises_nothing = (plan.gain <= course.line.noise) | (length <= eps**0.5)
        return _Standing(hopeless, stalled, stalled, promises_nothing, stalled)
    stands, final = course.reduced.verdict(plan.here.lagrangian(course.multipliers))
    passed = stands & course.reduced.check.passed
    # The step of a check that has failed is tried, however little it promises.
    stalled = jnp.where(stands & (course.counts.polishing == 0), hopeless, stalled)
    # A step of a few last digits may be all that a row still needs.
    short = (length <= eps ** (2 / 3)) & ~course.restoration.running
    polished = (course.counts.polishing >= _POLISHES) | (exact and short)
    return _Standing(
        hopeless, jnp.where(passed, hopeless | polished, stalled), stands, passed, final
    )


def _meets_gtol(state: QNState) -> Array | bool:
    """With multipliers only for the rows that are at a limit."""
    if (gtol := state.gtol) is None:
        return False
    rows, multipliers, tolerance = cast(Duals, state.duals)
    at_limits = jnp.all(jnp.abs(rows.c - rows.binding(multipliers)) <= tolerance)
    return at_limits & (state.progress.grad_norm <= gtol)


def _has_run_off(state: QNState, plan: Plan, ended: Array) -> Array:
    """Whether x has grown far along descent, and the step still points outward or f ignores it."""
    course: Course = state.memory
    (x0, g0), x, f = course.origin, plan.here.x, plan.here.f
    far = jnp.abs(x) > _FAR * jnp.maximum(jnp.abs(x0), course.scales.units)
    loose = (plan.d * x > _ONWARDS * x**2) & (ended | has_died_away(f))
    if course.reduced:
        check, free = course.reduced.check, course.reduced.basis.free
        loose |= ended & free & is_ignored(x, f, check)
    # On a face of a linear program x is undetermined too, but there g does not shrink.
    faded = (g0 * x < 0) & (jnp.abs(plan.here.g) < _ONWARDS * jnp.abs(g0))
    return jnp.any(far & loose) & jnp.any(far & faded)


def _is_noise(state: QNState, plan: Plan) -> Array:
    """Whether the least violation r is the noise of the rows, and in their last digits.

    There pᵀc is stationary for the pulls p, so no x meets every row if pᵀr = 2f > |p|ᵀtolerance.
    """
    course: Course = state.memory
    sizes = plan.posed._replace(floor=course.scales.unshrunk.typical).row_sizes()
    small = jnp.all(jnp.abs(plan.posed.rows.excess) <= state.setup.eps**0.5 * sizes)
    explained = dot(jnp.abs(plan.here.pulls), sqp.tolerance(state, plan.posed)) / 2
    return small & (plan.here.f <= explained)


def _turned(state: QNState, plan: Plan, restored: Array, deeper: Array, rough: Array) -> QNState:
    """Ready to plan again, with a blank H and perhaps another aim."""
    course: Course = state.memory
    excess, old, reduced = plan.posed.rows.excess, course.restoration, course.reduced
    new = select(deeper, old.deepened(excess, course.scales.rows, course.general), old)
    return with_course(
        replace(state, nrestart=state.nrestart + 1),
        stage=jnp.int32(Stage.PLAN),
        blank=jnp.bool_(True),
        gain=jnp.full_like(course.gain, jnp.inf),
        settled=jnp.bool_(False),
        roughness=jnp.maximum(course.roughness, jnp.where(rough, 4 * jnp.abs(excess), 0)),
        line=course.line._replace(failed=jnp.bool_(False)),
        counts=Counts.none(),
        scales=course.scales.of_another_f(),
        merit=Merit.blank(excess),
        restoration=select(restored, old.ended(), new),
        reduced=reduced and select(restored | deeper, reduced.forgotten(), reduced),
    )


def _in_units(turned: QNState, units: Array) -> QNState:
    course: Course = turned.memory
    return with_course(
        turned,
        scales=course.scales._replace(units=units, rows=jnp.zeros_like(course.scales.rows)),
        restoration=Restoration.unused(course.multipliers),
        reduced=course.reduced and course.reduced.forgotten(),
    )

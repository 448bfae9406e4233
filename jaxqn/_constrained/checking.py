"""SQP's stages CHECK and PROBE, which stand between a stall and a success."""

from typing import cast

import jax.numpy as jnp

from jaxqn._constrained import course as sqp
from jaxqn._constrained.course import ROUNDINGS, Counts, Course, Stage, with_course
from jaxqn._constrained.local import Local
from jaxqn._constrained.program import Evaluation
from jaxqn._constrained.reduced import Basis, ReducedCheck
from jaxqn._constrained.searching import seen_from
from jaxqn._core.arithmetic import divide
from jaxqn._core.lockstep import branch
from jaxqn._solver.state import QNState

# The first trial along negative curvature changes x by this share. H is not to be trusted nearer.
_ESCAPE = 0.1


def advance(state: QNState, trial: Evaluation) -> QNState:
    """The state with a probe or a way off a saddle as its trial, or ready to plan."""
    course: Course = state.memory
    here = sqp.as_aimed(state, sqp.as_posed(state))
    there, multipliers = sqp.as_aimed(state, seen_from(state, trial)), course.multipliers
    last, zero = cast(ReducedCheck, course.reduced), sqp.zero(state, here)
    begin = lambda: last.begun(_basis(state, here), here.lagrangian(multipliers))
    reduced = branch(course.stage == Stage.CHECK.value, begin, lambda: last)
    base = reduced.base(here, multipliers, course.F, course.scales.units, zero, state.setup.eps)
    reduced = reduced.advance(base, here, there, multipliers)

    def go_on() -> QNState:
        probing = with_course(state, reduced=reduced)
        return sqp.trying(probing, Stage.PROBE, reduced.in_x(reduced.pending))

    def conclude() -> QNState:
        check, s = reduced.check.conclude(base)
        d = reduced.in_x(reduced.allowed(s))
        d *= jnp.maximum(1, divide(_ESCAPE, sqp.reach(state, d)))
        alpha, F = (
            jnp.minimum(jnp.ones_like(here.f), state.max_alpha(d)),
            reduced.measured_factor(course.F),
        )
        concluded = with_course(
            state,
            reduced=reduced._replace(check=check),
            F=jnp.where(jnp.isfinite(jnp.sum(F)), F, course.F),
            unscaled=jnp.bool_(False),
            gain=jnp.full_like(course.gain, jnp.inf),
            counts=Counts.none(),
            line=course.line._replace(
                d=d,
                bend=jnp.zeros_like(d),
                alpha=alpha,
                noise=check.tolerance,
                failed=jnp.bool_(False),
            ),
        )
        stage = jnp.where(check.negative & check.passed, Stage.ESCAPE.value, Stage.PLAN.value)
        return sqp.trying(concluded, stage, alpha * d)

    return branch(reduced.check.measured, conclude, go_on)


def _basis(state: QNState, here: Local) -> Basis:
    """A row counts as at its limit if it is within rounding, or if the rest gains nothing."""
    course: Course = state.memory
    multipliers, (c, lower, upper) = course.multipliers, here.rows
    gain = ROUNDINGS * state.setup.eps * (jnp.abs(here.f) + here.terms(multipliers))
    near = lambda force: jnp.maximum(
        sqp.tolerance(state, here), divide(gain, jnp.maximum(force, 0))
    )
    equal = lower == upper
    sides = equal | (c - lower <= near(multipliers)), equal | (upper - c <= near(-multipliers))
    # The subproblem's active rows come first, since its multipliers have the right signs.
    rank = jnp.where(
        sides[0] | sides[1], 1 + ~course.general + 2 * equal + 4 * (multipliers != 0), 0
    )
    plain = Basis.plain(here.x, state.feasible, state.fixed.entries(state.setup.layout))
    return plain.along(here, rank.astype(jnp.int32), sides, course.scales.units)

"""SQP's stages CHECK and PROBE, which stand between a stall and a success."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import Box
from jaxqn._constrained import course as sqp
from jaxqn._constrained import hessian
from jaxqn._constrained.basis import Basis
from jaxqn._constrained.course import Counts, Course, Stage, with_course
from jaxqn._constrained.local import Local
from jaxqn._constrained.program import Evaluation
from jaxqn._constrained.reduced import ReducedCheck
from jaxqn._constrained.searching import seen_from
from jaxqn._core.arithmetic import divide
from jaxqn._core.lockstep import branch
from jaxqn._solver.state import QNState

# The first trial along negative curvature changes x by this share. H is not to be trusted nearer.
_ESCAPE = 0.1

# A row more than this many tolerances from its limit is probed, however small its multiplier.
_NEAR = 30.0


def advance(state: QNState, trial: Evaluation) -> QNState:
    """The state with a probe or a way off a saddle as its trial, or ready to plan."""
    course: Course = state.memory
    here = sqp.as_aimed(state, sqp.as_posed(state))
    there, multipliers = sqp.as_aimed(state, seen_from(state, trial)), course.multipliers
    last, zero = cast(ReducedCheck, course.reduced), sqp.zero(state, here)
    sides = _sides(state, here)

    def begin() -> ReducedCheck:
        basis = _basis(state, here, sides)
        return last.begun(basis, basis.normals(here.A, sides), here.lagrangian(multipliers))

    reduced = branch(course.stage == Stage.CHECK.value, begin, lambda: last)
    base = reduced.base(here, multipliers, course.F, course.scales.units, zero, state.setup.eps)
    reduced = reduced.advance(base, here, there, multipliers)

    def go_on() -> QNState:
        probing = with_course(state, reduced=reduced)
        return sqp.trying(probing, Stage.PROBE, reduced.in_x(reduced.pending))

    def conclude() -> QNState:
        check, s = reduced.check.conclude(base)
        s, escaping = reduced.turned(s, course.scales.units), check.negative & check.passed
        d = reduced.in_x(reduced.allowed(s))
        d *= jnp.maximum(1, divide(_ESCAPE, sqp.reach(state, d)))
        alpha = jnp.minimum(jnp.ones_like(here.f), state.max_alpha(d))
        F = reduced.measured_factor(course.F)
        F /= jnp.maximum(hessian.excess(F, here.g, sqp.sizes(state), state.setup.eps), 1)[:, None]
        concluded = with_course(
            state,
            reduced=reduced._replace(check=check).with_way_down(s, here, sides, escaping),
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
        stage = jnp.where(escaping, Stage.ESCAPE.value, Stage.PLAN.value)
        return sqp.trying(concluded, stage, alpha * d)

    return branch(reduced.check.measured, conclude, go_on)


def _sides(state: QNState, here: Local) -> tuple[Array, Array]:
    """The rows at their lower and upper limits: to rounding, or with |λ|·slack negligible."""
    multipliers, (c, lower, upper) = state.memory.multipliers, here.rows
    gain = sqp.least_gain(state, here, multipliers)
    # A row that exerts no force is placed by the gradient alone, which may cost it some digits.
    tolerance = state.setup.eps**0.75 * here.row_sizes() + state.memory.roughness
    equal = lower == upper
    near = lambda force: jnp.clip(divide(gain, force), tolerance, _NEAR * tolerance)
    return equal | (c - lower <= near(multipliers)), equal | (upper - c <= near(-multipliers))


def _basis(state: QNState, here: Local, sides: tuple[Array, Array]) -> Basis:
    """The subproblem's active rows come first, since its multipliers have the right signs."""
    course: Course = state.memory
    equal = here.rows.lower == here.rows.upper
    bound, equal, active = jnp.int32([~course.general, equal, course.multipliers != 0])
    rank = 1 + bound + 2 * equal + 4 * active
    rank = jnp.where(sides[0] | sides[1], rank, 0)
    fixed = state.fixed.entries(state.setup.layout)
    if course.barriers:
        g = here.gradient(jnp.where(course.general, course.multipliers, 0))
        gain = sqp.least_gain(state, here, course.multipliers)
        fixed |= course.barriers.are_settled(cast(Box, state.feasible), here.x, g, gain)
    plain = Basis.plain(here.x, state.feasible, fixed)
    return plain.along(here, rank, sides, course.scales.units)

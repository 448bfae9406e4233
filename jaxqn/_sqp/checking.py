"""SQP's stages CHECK and PROBE, which stand between a stall and a success."""

from typing import cast

from jax import Array

from jaxqn._bounds import Box
from jaxqn._core.arithmetic import divide
from jaxqn._core.control import branch
from jaxqn._core.engine import xp
from jaxqn._objectives.constrained import Evaluation
from jaxqn._solver.state import replace
from jaxqn._sqp import hessian
from jaxqn._sqp.basis import Basis
from jaxqn._sqp.line_search import seen_from
from jaxqn._sqp.local import Local
from jaxqn._sqp.reduced import ReducedCheck
from jaxqn._sqp.state import Counts, SQPState, Task

# The first trial along negative curvature changes x by this share. H is not to be trusted nearer.
_ESCAPE = 0.1

# A row more than this many tolerances from its limit is probed, however small its multiplier.
_NEAR = 30.0


def advance(state: SQPState, trial: Evaluation) -> SQPState:
    """The state with a probe or a way off a saddle as its trial, or ready to plan."""
    here = state.aimed(state.posed)
    there, multipliers = state.aimed(seen_from(state, trial)), state.multipliers
    last, zero = cast(ReducedCheck, state.reduced), state.zero(here)
    sides = _sides(state, here)

    def begin() -> ReducedCheck:
        basis = _basis(state, here, sides)
        return last.begun(basis, basis.normals(here.A, sides), here.lagrangian(multipliers))

    reduced = branch(state.task == Task.CHECK.value, begin, lambda: last)
    base = reduced.base(here, multipliers, state.scales.units, zero, state.setup.eps)
    if state.noise is not None:
        base = base._replace(noise=state.noise_in(multipliers))
    reduced = reduced.advance(base, here, there, multipliers)

    def go_on() -> SQPState:
        probing = replace(state, reduced=reduced)
        return probing.trying(Task.PROBE, reduced.in_x(reduced.pending))

    def conclude() -> SQPState:
        check, s = reduced.check.conclude(base)
        s, escaping = reduced.turned(s, state.scales.units), check.negative & check.passed
        d = reduced.in_x(reduced.allowed(s))
        d = d * xp.maximum(1, divide(_ESCAPE, state.reach(d)))
        alpha = xp.minimum(xp.ones_like(here.f), state.max_alpha(d))
        F = reduced.measured_factor(state.F)
        F = F / xp.maximum(hessian.excess(F, here.g, state.sizes, state.setup.eps), 1)[:, None]
        concluded = replace(
            state,
            reduced=reduced._replace(check=check).with_way_down(s, here, sides, escaping),
            F=xp.where(xp.isfinite(xp.sum(F)), F, state.F),
            unscaled=xp.bool_(False),
            gain=xp.full_like(state.gain, xp.inf),
            counts=Counts.none(),
            arc=state.arc._replace(
                d=d,
                correction=xp.zeros_like(d),
                alpha=alpha,
                noise=check.tolerance,
                failed=xp.bool_(False),
            ),
        )
        task = xp.where(escaping, Task.ESCAPE.value, Task.PLAN.value)
        return concluded.trying(task, alpha * d)

    return branch(reduced.check.measured, conclude, go_on)


def _sides(state: SQPState, here: Local) -> tuple[Array, Array]:
    """The rows at their lower and upper limits: to rounding, or with |λ|·slack negligible."""
    multipliers, (c, lower, upper) = state.multipliers, here.rows
    gain = state.least_gain(here, multipliers)
    # A row that exerts no force is placed by the gradient alone, which may cost it some digits.
    tolerance = state.setup.eps**0.75 * here.row_sizes() + state.roughness
    equal = lower == upper
    near = lambda force: xp.clip(divide(gain, force), tolerance, _NEAR * tolerance)
    return equal | (c - lower <= near(multipliers)), equal | (upper - c <= near(-multipliers))


def _basis(state: SQPState, here: Local, sides: tuple[Array, Array]) -> Basis:
    """The subproblem's active rows come first, since its multipliers have the right signs."""
    equal = here.rows.lower == here.rows.upper
    bound, equal, active = xp.int32([~state.general, equal, state.multipliers != 0])
    rank = 1 + bound + 2 * equal + 4 * active
    rank = xp.where(sides[0] | sides[1], rank, 0)
    fixed = state.fixed.entries(state.setup.layout)
    if state.barriers:
        g = here.gradient(xp.where(state.general, state.multipliers, 0))
        gain = state.least_gain(here, state.multipliers)
        fixed = fixed | (state.barriers.are_settled(cast(Box, state.feasible), here.x, g, gain))
    plain = Basis.plain(here.x, state.feasible, fixed)
    return plain.along(here, rank, sides, state.scales.units)

"""SQP's plan at x: the solution of its subproblem, and the search that would follow."""

from typing import NamedTuple, cast

from jax import Array

from jaxqn._core.arithmetic import divide, dot, in_norm, max_norm, two_norm
from jaxqn._core.engine import xp
from jaxqn._core.rounding import ROUNDINGS
from jaxqn._linalg.matrices import combination, row_products, times
from jaxqn._linalg.quadratic import Solution, Subproblem
from jaxqn._objectives.rows import Duals
from jaxqn._solver.state import replace
from jaxqn._sqp import hessian
from jaxqn._sqp.local import Local
from jaxqn._sqp.state import Arc, SQPState

# The first cap on |λᵢ|, as a multiple of ‖∇f‖ / ‖∇cᵢ‖.
_CAP = 1e3

# A step moves no variable by more than this many times its size.
_REACH = 3.0

# Updates over negative curvature can blow H up. It restarts when `hessian.excess` reaches this.
_OVERGROWN = 10.0

# Below the noise, a gain that falls to this share shows progress. Beside x⁴ it falls to a third.
_SHRINKING = 0.8


class Plan(NamedTuple):
    posed: Local
    here: Local  # the same with the present aim
    solution: Solution
    d: Array
    gain: Array  # the predicted decrease of the Lagrangian
    tolerance: Array  # the gain that rounding explains


def plan(state: SQPState) -> tuple[SQPState, Plan]:
    posed = state.posed
    here = state.aimed(posed)
    state = _prepared(state, here)
    found = _solve(state, posed, here)
    return _noted(state, found), found


def _prepared(state: SQPState, here: Local) -> SQPState:
    """A restarted H gives a step of about one unit, or to where a sum of squares would be 0."""
    scales = state.scales.at(here)
    force = two_norm(here.g * scales.units)
    reach = xp.maximum(1, two_norm(here.x / scales.units))
    to_zero = xp.where(state.restoration.running, divide(2 * here.f, force), xp.inf)
    reach = xp.minimum(reach, to_zero)
    size = xp.where(reach * force > 0, divide(xp.sqrt(reach), xp.sqrt(force)), 1)
    excess = hessian.excess(state.F, here.g, state.sizes, state.setup.eps)
    blank = state.blank | ~(max_norm(excess) < _OVERGROWN)
    units = scales.units * xp.sqrt(xp.minimum(1, state.gaps / scales.units))
    F, unscaled = xp.where(blank, xp.diag(size * units), state.F), state.unscaled | blank
    return replace(state, scales=scales, F=F, blank=xp.bool_(False), unscaled=unscaled)


def _solve(state: SQPState, posed: Local, here: Local) -> Plan:
    F, scales, (c, lower, upper), eps = state.F, state.scales, here.rows, state.setup.eps
    # Where g is about 0, use the least gradient for which H gives a unit step.
    softest = divide(1.0, xp.max(xp.abs(F) / scales.units[None])) ** 2
    per_unit = xp.maximum(scales.rows, eps * xp.abs(here.rows.excess))
    cap = _CAP * xp.maximum(scales.force, softest) / xp.where(per_unit > 0, per_unit, 1)
    cap = xp.where(state.general, cap, xp.inf)
    noise = eps * here.row_sizes() + state.roughness
    N, w = row_products(here.A, F), times(F, here.g)
    solution = Subproblem(N, w, lower - c, upper - c, noise, cap).solve()

    d, multipliers, m = combination(solution.z, F), solution.multipliers, len(state.A)
    to_limit = here.rows.binding(multipliers) - c
    if m < c.size:  # overshoot by 4 eps, so that the projection puts x exactly on a bound
        d = xp.where(multipliers[m:] != 0, (1 + 4 * eps) * to_limit[m:], d)
    gain = dot(solution.z, solution.z) / 2 + dot(xp.abs(multipliers), xp.abs(to_limit))
    return Plan(posed, here, solution, d, gain, state.least_gain(here, multipliers))


def _noted(state: SQPState, found: Plan) -> SQPState:
    """The state with its multipliers, its merit function and its line."""
    (posed, here, (z, multipliers, D, _), d, *_), m = found, len(state.A)
    merit, length = state.merit.at(here, multipliers), state.length(d)
    linearised = here.rows._replace(c=here.rows.c + times(here.A, d))
    slope = xp.minimum(merit.change(dot(here.g, d), linearised.excess), 0)
    # An f near 0 may be what is left of terms as large as a step of length 1 would add.
    cancelled = xp.minimum(divide(dot(z, z), length**2), state.scales.height)
    noise = ROUNDINGS * state.setup.eps * (xp.abs(here.f) + here.terms(merit.weights) + cancelled)
    noise += dot(merit.weights, state.roughness)
    if state.noise is not None:
        noise += xp.where(state.restoration.running, 0, state.noise)
    if state.reduced:
        noise += 2 * state.reduced.check.noise
    alpha = xp.minimum(xp.minimum(1, state.max_alpha(d)), _REACH / state.reach(d))
    arc = Arc(d, z, D, xp.zeros_like(z), alpha, slope, noise, state.arc.failed)
    idle = xp.where(found.gain < _SHRINKING * state.gain, 0, state.counts.idle + 1)

    shown = xp.where(state.restoration.running, 0, multipliers)
    duals = Duals(cast(Duals, state.duals).rows, shown[:m], state.tolerance(posed)[:m])
    g = posed.g - combination(duals.multipliers, state.A)
    g = state.feasible.projected_gradient(here.x, g)
    progress = state.progress._replace(grad_norm=in_norm(g, max_norm(g), state.setup.norm))
    state = replace(state, duals=duals, progress=progress)
    gain = xp.minimum(state.gain, found.gain)
    reduced = state.reduced and state.reduced.rebased(here.lagrangian(multipliers))
    return replace(
        state,
        multipliers=multipliers,
        merit=merit,
        arc=arc,
        counts=state.counts._replace(idle=idle),
        gain=gain,
        reduced=reduced,
    )

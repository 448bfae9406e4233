"""SQP's plan at x: the solution of its subproblem, and the search that would follow."""

from dataclasses import replace
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._constrained import course as sqp
from jaxqn._constrained import hessian
from jaxqn._constrained.course import ROUNDINGS, Counts, Course, Line, with_course
from jaxqn._constrained.local import Local
from jaxqn._constrained.products import combination, row_products, times
from jaxqn._constrained.quadratic import Solution, Subproblem
from jaxqn._core.arithmetic import divide, dot, max_norm, two_norm
from jaxqn._solver.measures import in_norm
from jaxqn._solver.rows import Duals
from jaxqn._solver.state import QNState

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


def plan(state: QNState) -> tuple[QNState, Plan]:
    posed = sqp.as_posed(state)
    here = sqp.as_aimed(state, posed)
    state = _prepared(state, here)
    found = _solve(state, posed, here)
    return _noted(state, found), found


def _prepared(state: QNState, here: Local) -> QNState:
    """A restarted H gives a step of about one unit, or to where a sum of squares would be 0."""
    course: Course = state.memory
    scales = course.scales.at(here)
    force = two_norm(here.g * scales.units)
    reach = jnp.maximum(1, two_norm(here.x / scales.units))
    to_zero = jnp.where(course.restoration.running, divide(2 * here.f, force), jnp.inf)
    reach = jnp.minimum(reach, to_zero)
    size = jnp.where(reach * force > 0, divide(jnp.sqrt(reach), jnp.sqrt(force)), 1)
    excess = hessian.excess(course.F, here.g, sqp.sizes(state), state.setup.eps)
    blank = course.blank | ~(max_norm(excess) < _OVERGROWN)
    units = scales.units * jnp.sqrt(jnp.minimum(1, sqp.gaps(state) / scales.units))
    F, unscaled = jnp.where(blank, jnp.diag(size * units), course.F), course.unscaled | blank
    return with_course(state, scales=scales, F=F, blank=jnp.bool_(False), unscaled=unscaled)


def _solve(state: QNState, posed: Local, here: Local) -> Plan:
    course: Course = state.memory
    F, scales, (c, lower, upper), eps = course.F, course.scales, here.rows, state.setup.eps
    # Where g is about 0, use the least gradient for which H gives a unit step.
    softest = divide(1.0, jnp.max(jnp.abs(F) / scales.units[None])) ** 2
    per_unit = jnp.maximum(scales.rows, eps * jnp.abs(here.rows.excess))
    cap = _CAP * jnp.maximum(scales.force, softest) / jnp.where(per_unit > 0, per_unit, 1)
    cap = jnp.where(course.general, cap, jnp.inf)
    noise = eps * here.row_sizes() + course.roughness
    N, w = row_products(here.A, F), times(F, here.g)
    solution = Subproblem(N, w, lower - c, upper - c, noise, cap).solve()

    d, multipliers, m = combination(solution.z, F), solution.multipliers, len(course.A)
    to_limit = here.rows.binding(multipliers) - c
    if m < c.size:  # overshoot by 4 eps, so that the projection puts x exactly on a bound
        d = jnp.where(multipliers[m:] != 0, (1 + 4 * eps) * to_limit[m:], d)
    gain = dot(solution.z, solution.z) / 2 + dot(jnp.abs(multipliers), jnp.abs(to_limit))
    return Plan(posed, here, solution, d, gain, sqp.least_gain(state, here, multipliers))


def _noted(state: QNState, found: Plan) -> QNState:
    """The state with its multipliers, its merit function and its line."""
    course: Course = state.memory
    (posed, here, (z, multipliers, D, elastic, _), d, *_), m = found, len(course.A)
    merit, length = course.merit.at(here, multipliers), sqp.length(state, d)
    linearised = here.rows._replace(c=here.rows.c + times(here.A, d))
    slope = jnp.minimum(merit.change(dot(here.g, d), linearised.excess), 0)
    # An f near 0 may be what is left of terms as large as a step of length 1 would add.
    cancelled = jnp.minimum(divide(dot(z, z), length**2), course.scales.height)
    noise = ROUNDINGS * state.setup.eps * (jnp.abs(here.f) + here.terms(merit.weights) + cancelled)
    noise += dot(merit.weights, course.roughness)
    if course.reduced:
        noise += 2 * course.reduced.check.noise(here.f)
    alpha = jnp.minimum(jnp.minimum(1, state.max_alpha(d)), _REACH / sqp.reach(state, d))
    line = Line(d, z, D, jnp.zeros_like(z), alpha, slope, noise, course.line.failed)
    idle = jnp.where(found.gain < _SHRINKING * course.gain, 0, course.counts.idle + 1)
    counts = Counts(idle, jnp.where(elastic, course.counts.elastic + 1, 0), course.counts.polishing)

    shown = jnp.where(course.restoration.running, 0, multipliers)
    duals = Duals(cast(Duals, state.duals).rows, shown[:m], sqp.tolerance(state, posed)[:m])
    g = posed.g - combination(duals.multipliers, course.A)
    g = state.feasible.projected_gradient(here.x, g)
    progress = state.progress._replace(grad_norm=in_norm(g, max_norm(g), state.setup.norm))
    state = replace(state, duals=duals, progress=progress)
    gain = jnp.minimum(course.gain, found.gain)
    reduced = course.reduced and course.reduced.rebased(here.lagrangian(multipliers))
    return with_course(
        state,
        multipliers=multipliers,
        merit=merit,
        line=line,
        counts=counts,
        gain=gain,
        reduced=reduced,
    )

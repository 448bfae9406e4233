"""New units for a solve that would end far from those that SQP guessed at its start.

They put a floor under every tolerance and a cap on every step. With units of 1, an answer of 1e-7
would pass for 0, and one of 1e10 would be out of reach.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._constrained import course as sqp
from jaxqn._constrained.course import LAST_DIGITS, ROUNDINGS, SMALL, Course
from jaxqn._constrained.planning import Plan
from jaxqn._constrained.products import times
from jaxqn._core.arithmetic import divide, max_norm
from jaxqn._solver import rounding
from jaxqn._solver.state import QNState


def units(state: QNState, plan: Plan, stays: Array) -> Array:
    """The present ones, unless x has become small, or no step within reach is felt by f.

    They never grow where the solve `stays`, at a minimum or infeasible.
    """
    scales, line = state.memory.scales, state.memory.line
    x, d = jnp.abs(plan.posed.x), jnp.abs(plan.d)
    size = x + jnp.where(d < SMALL * scales.typical, d, 0)  # a longer step has just failed
    share = jnp.minimum(_of_all(state, plan, size), _of_rows(state, plan))
    small = jnp.maximum(size, share * scales.typical)
    units = jnp.where((small > 0) & (small < SMALL * scales.typical), small, scales.units)
    unfelt = ~stays & (-line.alpha * line.slope < LAST_DIGITS * line.noise)
    grown = max_norm(d / scales.units) * scales.units  # alike: such an f gives a poor direction
    far = (SMALL * sqp.reach(state, d) > 1) & (max_norm(grown) < jnp.inf)
    return jnp.where(unfelt & far, grown, units)


def _of_all(state: QNState, plan: Plan, size: Array) -> Array:
    """The share of its typical size that x has. If f has not fallen with it, the answer is 0."""
    scales, progress, f, eps = state.memory.scales, state.progress, plan.posed.f, state.setup.eps
    share = jnp.maximum(max_norm(size / scales.typical), divide(jnp.abs(f), scales.height))
    zero = rounding.size_of_zero(f, LAST_DIGITS**2 * progress.f_start, progress.typical, eps)
    # An f of 0 at the start cannot vanish. At the tip of a cone, x is the rounding of any step.
    zero = jnp.where(progress.f_start == 0, max_norm(scales.seen), zero)
    endless = jnp.all(share * scales.units < eps**3 * scales.guessed)
    return jnp.where(endless | (max_norm(size) < ROUNDINGS * eps * zero), 1, share)


def _of_rows(state: QNState, plan: Plan) -> Array:
    """For each variable, the least such share of a row that it is in. A limit of 0 has no size."""
    course: Course = state.memory
    (c, lower, upper), A = plan.posed.rows, jnp.abs(plan.posed.A)
    limit = jnp.abs(jnp.where(c - lower < upper - c, lower, upper))
    terms, typical = times(A, jnp.abs(plan.posed.x)) + limit, times(A, course.scales.typical)
    telling = (course.general & (limit > 0) & (terms < typical))[:, None] & (A > 0)
    return jnp.min(jnp.where(telling, divide(terms, typical)[:, None], 1), axis=0)

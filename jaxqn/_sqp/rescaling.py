"""New units for a solve that would end far from those that SQP guessed at its start.

They put a floor under every tolerance and a cap on every step. With units of 1, an answer of 1e-7
would pass for 0, and one of 1e10 would be out of reach.
"""

from jax import Array

from jaxqn._core import rounding
from jaxqn._core.arithmetic import divide, max_norm
from jaxqn._core.engine import xp
from jaxqn._core.rounding import LAST_DIGITS, ROUNDINGS, SMALL
from jaxqn._linalg.matrices import times
from jaxqn._sqp.state import SQPState
from jaxqn._sqp.subproblem import Plan


def units(state: SQPState, plan: Plan, stays: Array) -> Array:
    """The present ones, unless x has become small, or no step within reach is felt by f.

    They never grow where the solve `stays`, at a minimum or infeasible.
    """
    scales, arc = state.scales, state.arc
    x, d = xp.abs(plan.posed.x), xp.abs(plan.d)
    size = x + xp.where(d < SMALL * scales.typical, d, 0)  # a longer step has just failed
    share = xp.minimum(_of_all(state, plan, size), _of_rows(state, plan))
    small = xp.maximum(size, share * scales.typical)
    units = xp.where((small > 0) & (small < SMALL * scales.typical), small, scales.units)
    unfelt = ~stays & (-arc.alpha * arc.slope < LAST_DIGITS * arc.noise)
    grown = max_norm(d / scales.units) * scales.units  # alike: such an f gives a poor direction
    far = (SMALL * state.reach(d) > 1) & (max_norm(grown) < xp.inf)
    return xp.where(unfelt & far, grown, units)


def _of_all(state: SQPState, plan: Plan, size: Array) -> Array:
    """The share of its typical size that x has. If f has not fallen with it, the answer is 0."""
    scales, progress, f, eps = state.scales, state.progress, plan.posed.f, state.setup.eps
    share = xp.maximum(max_norm(size / scales.typical), divide(xp.abs(f), scales.height))
    zero = rounding.size_of_zero(f, LAST_DIGITS**2 * progress.f_start, progress.typical, eps)
    # An f of 0 at the start cannot vanish. At the tip of a cone, x is the rounding of any step.
    zero = xp.where(progress.f_start == 0, max_norm(scales.seen), zero)
    endless = xp.all(share * scales.units < eps**3 * scales.guessed)
    return xp.where(endless | (max_norm(size) < ROUNDINGS * eps * zero), 1, share)


def _of_rows(state: SQPState, plan: Plan) -> Array:
    """For each variable, the least such share of a row that it is in. A limit of 0 has no size."""
    (c, lower, upper), A = plan.posed.rows, xp.abs(plan.posed.A)
    limit = xp.abs(xp.where(c - lower < upper - c, lower, upper))
    terms, typical = times(A, xp.abs(plan.posed.x)) + limit, times(A, state.scales.typical)
    telling = (state.general & (limit > 0) & (terms < typical))[:, None] & (A > 0)
    return xp.min(xp.where(telling, divide(terms, typical)[:, None], 1), axis=0)

"""SQP's line search: judging a trial, and learning from the one that is accepted."""

from typing import cast

from jax import Array

from jaxqn._bounds import Box
from jaxqn._core.arithmetic import divide, dot, max_norm, select, total, two_norm
from jaxqn._core.control import branch
from jaxqn._core.engine import xp
from jaxqn._core.rounding import LAST_DIGITS
from jaxqn._core.status import Status
from jaxqn._linalg.matrices import combination, times
from jaxqn._objectives.constrained import Evaluation
from jaxqn._objectives.objective import Point
from jaxqn._objectives.rows import ROW_ROUNDINGS, Duals
from jaxqn._solver.state import replace
from jaxqn._sqp import hessian
from jaxqn._sqp.local import Local
from jaxqn._sqp.merit import Merit
from jaxqn._sqp.restoration import Restoration
from jaxqn._sqp.state import SQPState, Task

# A correction that is longer than this share of its step is no longer of second order.
_SECOND_ORDER = 1.0

# Armijo's share of the predicted decrease.
_C1 = 1e-4

# A step cut to this share of itself shows that a learnt H is wrong, or that f is only noise.
_LEAST_ALPHA = 1e-8

# Where f is not finite on a bound, a step goes this share of the way, as in interior-point methods.
_TO_BOUNDARY = 0.99


def seen_from(state: SQPState, trial: Evaluation) -> Local:
    g = state.feasible.finite_gradient(trial.x, trial.g, before=state.point.g)
    return state.local(trial._replace(g=g), trial.rows, trial.A)


def judge(state: SQPState, trial: Evaluation) -> SQPState:
    """The state with a shorter trial, or ready to plan from the point that it has kept."""
    posed, starting = seen_from(state, trial), state.starting
    sizes = xp.abs(state.point.x) + state.scales.unshrunk.typical
    short = max_norm((trial.x - state.point.x) / sizes) <= state.setup.eps**0.5
    noise = xp.where(short, _noise(state, posed), 0)
    state = replace(state, roughness=xp.fmax(state.roughness, noise))
    finite = xp.isfinite(posed.f + total(posed.g) + total(trial.rows.c) + xp.sum(trial.A))
    if barriers := state.barriers:
        barriers = barriers.after(cast(Box, state.feasible), state.point.x, trial.x, finite)
        state = replace(state, barriers=barriers)
    arc, here, there = state.arc, state.aimed(state.posed), state.aimed(posed)
    of_lagrangian, y = here.change(there, state.multipliers)
    change = state.merit.change(there.f - here.f, there.rows.excess)
    accepted = change <= state.merit.allowance + _C1 * arc.alpha * arc.slope + arc.noise
    # A step off a saddle violates the rows to second order, so it is judged by the Lagrangian.
    escaping = state.task == Task.ESCAPE.value
    accepted = finite & xp.where(escaping, of_lagrangian < -arc.noise, accepted)

    def move() -> SQPState:
        changed = starting | escaping | (xp.abs(change) > arc.noise)
        fall = xp.where(escaping, -of_lagrangian, 0)
        moved = replace(
            _at(_learnt(state, trial.x, y, ~(starting | escaping)), trial._replace(g=posed.g)),
            gain=xp.where(changed, xp.inf, state.gain),
            roughness=xp.where(short, state.roughness, 0),
            settled=~(starting | escaping) & (arc.alpha == 1) & _settles(state, trial),
            merit=select(escaping, Merit.blank(state.multipliers), state.merit),
            reduced=state.reduced and state.reduced.after_step(fall),
        )
        return select(starting, _started(moved, finite), replace(moved, nit=state.nit + 1))

    def cut() -> SQPState:
        retried = _retried(state, here, there, change, smooth=finite & ~escaping)
        if not state.barriers:
            return retried
        landed = (state.feasible.active(trial.x) != 0) & (trial.x != here.x)
        barrier = ~finite & ~escaping & (arc.alpha == 1) & xp.any(landed)
        return select(barrier, _short_of_bounds(state, landed), retried)

    return branch(accepted | starting, move, cut)


def _noise(state: SQPState, there: Local) -> Array:
    """What neither slope, curvature nor rounding explains of each row's change over a short step.

    It shows terms that cancel inside the row. A larger share than √eps would be a jump.
    """
    here, eps = state.posed, state.setup.eps
    s = there.x - here.x
    misfit = xp.abs(there.rows.c - here.rows.c - times(here.A, s))
    misfit = misfit - 2 * times(xp.abs(there.A - here.A), xp.abs(s))
    rounding = ROW_ROUNDINGS * eps * xp.maximum(here.row_sizes(), there.row_sizes())
    sizes = here._replace(floor=state.scales.unshrunk.typical).row_sizes()
    return xp.where(misfit > rounding, xp.minimum(2 * misfit, eps**0.5 * sizes), 0)


def _learnt(state: SQPState, x: Array, y: Array, ordinary: Array) -> SQPState:
    alpha, z, correction = state.arc.alpha, state.arc.z, state.arc.correction
    s, on_F = x - state.point.x, xp.ones_like(x)
    if state.barriers:
        barriers, y, on_F = state.barriers.stepped(cast(Box, state.feasible), state.point.x, x, y)
        state = replace(state, barriers=barriers)
    F = hessian.updated(state.F, alpha * (z + alpha * correction), y, state.unscaled)
    # Over the last digits of x, y is mostly rounding.
    clear = alpha * state.length(state.arc.d) > LAST_DIGITS * state.setup.eps
    # y is that of the step as it was rounded, and the update takes the step as it was meant.
    clear &= dot(xp.abs(y), xp.abs(s - state.pending)) <= dot(xp.abs(y), xp.abs(s)) / 10
    learns = ordinary & clear & xp.isfinite(xp.sum(F))
    state = replace(state, nskip=state.nskip + (ordinary & ~learns).astype(xp.int32))
    F = xp.where(learns, F, state.F) * on_F[None]
    return replace(state, F=F, unscaled=state.unscaled & ~learns)


def _retried(state: SQPState, here: Local, there: Local, change: Array, smooth: Array) -> SQPState:
    """After a rejected trial with this `change` of the merit. It is interpolated if `smooth`."""
    arc, predicted = state.arc, state.arc.alpha * state.arc.slope
    share = xp.clip(divide(predicted, 2 * (predicted - change)), 0.1, 0.5)
    alpha = arc.alpha * xp.where(smooth, share, 0.25)

    # If the rows are nonlinear along the step, try a second-order correction before shortening it.
    straight = here.rows.c + times(here.A, there.x - here.x)
    missed = combination(straight - there.rows.c, arc.D) / arc.alpha**2
    slight = lambda alpha: alpha * two_norm(missed) <= _SECOND_ORDER * two_norm(arc.z)
    first = smooth & ~xp.any(arc.correction != 0) & xp.any(missed != 0)
    hopeful = here.change(there, state.multipliers)[0] < state.merit.allowance
    alpha = xp.where(first & hopeful & slight(arc.alpha), arc.alpha, alpha)
    correction = xp.where(first & slight(alpha), missed, arc.correction)

    s = alpha * (arc.d + alpha * combination(correction, state.F))
    # A blank H rests on a guess at the units, so its step may overshoot by any factor.
    overshot = state.unscaled & ~(change <= -10 * predicted)
    failed = ((alpha < _LEAST_ALPHA) & ~overshot) | (state.length(s) <= state.setup.eps)
    failed |= smooth & (-alpha * arc.slope < arc.noise / 100)
    # Negative curvature that leads nowhere says nothing against the subproblem's step.
    stuck = failed & (state.task != Task.ESCAPE.value)
    state = replace(state, arc=arc._replace(alpha=alpha, correction=correction, failed=stuck))
    return state.trying(xp.where(failed, Task.PLAN.value, state.task), s)


def _short_of_bounds(state: SQPState, landed: Array) -> SQPState:
    """A variable stays if it has no digits left to come nearer, or would soon underflow."""
    arc, eps = state.arc, state.setup.eps
    least = eps * (2 * LAST_DIGITS * xp.abs(state.point.x) + eps * state.scales.typical)
    d = xp.where(landed & (xp.abs(arc.d) <= least), 0, arc.d)
    arc = arc._replace(d=d, alpha=_TO_BOUNDARY * arc.alpha, correction=xp.zeros_like(d))
    return replace(state, arc=arc).trying(Task.STEP, arc.alpha * d)


def _at(state: SQPState, trial: Evaluation) -> SQPState:
    progress = state.progress._replace(x_norm=max_norm(trial.x), alpha=state.arc.alpha)
    duals = cast(Duals, state.duals)._replace(rows=trial.rows)
    state = replace(state, point=Point(*trial[:4]), duals=duals, progress=progress)
    return replace(state, starting=xp.bool_(False), A=trial.A, task=xp.int32(Task.PLAN))


def _settles(state: SQPState, trial: Evaluation) -> Array:
    criteria, settled = state.criteria, xp.bool_(False)
    if criteria.ftol is not None:
        settled |= xp.abs(trial.f - state.point.f) <= criteria.ftol * xp.abs(trial.f)
    if criteria.xtol is not None:
        settled |= state.length(trial.x - state.point.x) <= criteria.xtol
    return settled


def _started(state: SQPState, finite: Array) -> SQPState:
    """A solve that begins anew keeps its H, and the units that go with it."""
    (x, f, g, _), first = state.point, state.nit == 0
    one: Array | float = 1
    if state.weight is not None:  # a fit to small data has begun anew, and knows the size of x
        first |= state.scales.height == 0
        one = xp.where(state.weight > 1, state.progress.typical, 1)
    status = xp.where(finite, state.status, Status.NON_FINITE.value)
    status = xp.where(cast(Duals, state.duals).rows.is_valid, status, Status.INVALID_BOUNDS.value)
    progress = state.progress._replace(f_start=f, alpha=xp.zeros_like(f))
    return replace(
        state,
        status=status,
        progress=progress,
        scales=select(first, state.scales.with_units(x, g, state.A, one), state.scales),
        origin=select(first, (x, g), state.origin),
        roughness=xp.zeros_like(state.roughness),
        arc=state.arc._replace(failed=xp.bool_(False)),
        merit=Merit.blank(state.multipliers),
        restoration=Restoration.unused(state.multipliers),
        reduced=state.reduced and state.reduced.forgotten(),
    )

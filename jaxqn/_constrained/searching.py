"""SQP's line search: judging a trial, and learning from the one that is accepted."""

from dataclasses import replace
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import Box
from jaxqn._constrained import hessian
from jaxqn._constrained.course import (
    LAST_DIGITS,
    Course,
    Stage,
    as_aimed,
    as_posed,
    length,
    local,
    trying,
    with_course,
)
from jaxqn._constrained.local import Local
from jaxqn._constrained.merit import Merit
from jaxqn._constrained.products import combination, times
from jaxqn._constrained.program import Evaluation
from jaxqn._constrained.restoration import Restoration
from jaxqn._core.arithmetic import divide, dot, max_norm, select, total, two_norm
from jaxqn._core.lockstep import branch
from jaxqn._core.status import Status
from jaxqn._solver.objective import Point
from jaxqn._solver.rows import ROW_ROUNDINGS, Duals
from jaxqn._solver.state import Phase, QNState

# A correction that is longer than this share of its step is no longer of second order.
_BEND = 1.0

# Armijo's share of the predicted decrease.
_C1 = 1e-4

# A step cut to this share of itself shows that a learnt H is wrong, or that f is only noise.
_LEAST_ALPHA = 1e-8

# Where f is not finite on a bound, a step goes this share of the way, as in interior-point methods.
_TO_BOUNDARY = 0.99


def seen_from(state: QNState, trial: Evaluation) -> Local:
    g = state.feasible.finite_gradient(trial.x, trial.g, before=state.point.g)
    return local(state, trial._replace(g=g), trial.rows, trial.A)


def judge(state: QNState, trial: Evaluation) -> QNState:
    """The state with a shorter trial, or ready to plan from the point that it has kept."""
    posed, starting = seen_from(state, trial), state.is_in(Phase.START)
    sizes = jnp.abs(state.point.x) + state.memory.scales.unshrunk.typical
    short = max_norm((trial.x - state.point.x) / sizes) <= state.setup.eps**0.5
    noise = jnp.where(short, _noise(state, posed), 0)
    state = with_course(state, roughness=jnp.fmax(state.memory.roughness, noise))
    finite = jnp.isfinite(posed.f + total(posed.g) + total(trial.rows.c) + jnp.sum(trial.A))
    if barriers := state.memory.barriers:
        barriers = barriers.after(state.feasible, state.point.x, trial.x, finite)
        state = with_course(state, barriers=barriers)
    course: Course = state.memory
    line, here, there = course.line, as_aimed(state, as_posed(state)), as_aimed(state, posed)
    of_lagrangian, y = here.change(there, course.multipliers)
    change = course.merit.change(there.f - here.f, there.rows.excess)
    accepted = change <= course.merit.allowance + _C1 * line.alpha * line.slope + line.noise
    # A step off a saddle violates the rows to second order, so it is judged by the Lagrangian.
    escaping = course.stage == Stage.ESCAPE.value
    accepted = finite & jnp.where(escaping, of_lagrangian < -line.noise, accepted)

    def move() -> QNState:
        changed = starting | escaping | (jnp.abs(change) > line.noise)
        fall = jnp.where(escaping, -of_lagrangian, 0)
        moved = with_course(
            _at(_learnt(state, trial.x, y, ~(starting | escaping)), trial._replace(g=posed.g)),
            gain=jnp.where(changed, jnp.inf, course.gain),
            roughness=jnp.where(short, course.roughness, 0),
            settled=~(starting | escaping) & (line.alpha == 1) & _settles(state, trial),
            merit=select(escaping, Merit.blank(course.multipliers), course.merit),
            reduced=course.reduced and course.reduced.after_step(fall),
        )
        return select(starting, _started(moved, finite), replace(moved, nit=state.nit + 1))

    def cut() -> QNState:
        retried = _retried(state, here, there, change, smooth=finite & ~escaping)
        if not course.barriers:
            return retried
        landed = (state.feasible.active(trial.x) != 0) & (trial.x != here.x)
        barrier = ~finite & ~escaping & (line.alpha == 1) & jnp.any(landed)
        return select(barrier, _short_of_bounds(state, landed), retried)

    return branch(accepted | starting, move, cut)


def _noise(state: QNState, there: Local) -> Array:
    """What neither slope, curvature nor rounding explains of each row's change over a short step.

    It shows terms that cancel inside the row. A larger share than √eps would be a jump.
    """
    here, eps = as_posed(state), state.setup.eps
    s = there.x - here.x
    misfit = jnp.abs(there.rows.c - here.rows.c - times(here.A, s))
    misfit -= 2 * times(jnp.abs(there.A - here.A), jnp.abs(s))
    rounding = ROW_ROUNDINGS * eps * jnp.maximum(here.row_sizes(), there.row_sizes())
    sizes = here._replace(floor=state.memory.scales.unshrunk.typical).row_sizes()
    return jnp.where(misfit > rounding, jnp.minimum(2 * misfit, eps**0.5 * sizes), 0)


def _learnt(state: QNState, x: Array, y: Array, ordinary: Array) -> QNState:
    course: Course = state.memory
    alpha, z, bend = course.line.alpha, course.line.z, course.line.bend
    s, on_F = x - state.point.x, jnp.ones_like(x)
    if course.barriers:
        barriers, y, on_F = course.barriers.stepped(cast(Box, state.feasible), state.point.x, x, y)
        state = with_course(state, barriers=barriers)
    F = hessian.updated(course.F, alpha * (z + alpha * bend), y, course.unscaled)
    # Over the last digits of x, y is mostly rounding.
    clear = alpha * length(state, course.line.d) > LAST_DIGITS * state.setup.eps
    # y is that of the step as it was rounded, and the update takes the step as it was meant.
    clear &= dot(jnp.abs(y), jnp.abs(s - state.search.step)) <= dot(jnp.abs(y), jnp.abs(s)) / 10
    learns = ordinary & clear & jnp.isfinite(jnp.sum(F))
    state = replace(state, nskip=state.nskip + (ordinary & ~learns).astype(jnp.int32))
    F = jnp.where(learns, F, course.F) * on_F[None]
    return with_course(state, F=F, unscaled=course.unscaled & ~learns)


def _retried(state: QNState, here: Local, there: Local, change: Array, smooth: Array) -> QNState:
    """After a rejected trial with this `change` of the merit. It is interpolated if `smooth`."""
    course: Course = state.memory
    line, predicted = course.line, course.line.alpha * course.line.slope
    share = jnp.clip(divide(predicted, 2 * (predicted - change)), 0.1, 0.5)
    alpha = line.alpha * jnp.where(smooth, share, 0.25)

    # If the rows are nonlinear along the step, try a second-order correction before shortening it.
    straight = here.rows.c + times(here.A, there.x - here.x)
    missed = combination(straight - there.rows.c, line.D) / line.alpha**2
    slight = lambda alpha: alpha * two_norm(missed) <= _BEND * two_norm(line.z)
    first = smooth & ~jnp.any(line.bend != 0) & jnp.any(missed != 0)
    hopeful = here.change(there, course.multipliers)[0] < course.merit.allowance
    alpha = jnp.where(first & hopeful & slight(line.alpha), line.alpha, alpha)
    bend = jnp.where(first & slight(alpha), missed, line.bend)

    s = alpha * (line.d + alpha * combination(bend, course.F))
    # A blank H rests on a guess at the units, so its step may overshoot by any factor.
    overshot = course.unscaled & ~(change <= -10 * predicted)
    failed = ((alpha < _LEAST_ALPHA) & ~overshot) | (length(state, s) <= state.setup.eps)
    failed |= smooth & (-alpha * line.slope < line.noise / 100)
    # Negative curvature that leads nowhere says nothing against the subproblem's step.
    stuck = failed & (course.stage != Stage.ESCAPE.value)
    state = with_course(state, line=line._replace(alpha=alpha, bend=bend, failed=stuck))
    return trying(state, jnp.where(failed, Stage.PLAN.value, course.stage), s)


def _short_of_bounds(state: QNState, landed: Array) -> QNState:
    """A variable stays if it has no digits left to come nearer, or would soon underflow."""
    line, eps = state.memory.line, state.setup.eps
    least = eps * (2 * LAST_DIGITS * jnp.abs(state.point.x) + eps * state.memory.scales.typical)
    d = jnp.where(landed & (jnp.abs(line.d) <= least), 0, line.d)
    line = line._replace(d=d, alpha=_TO_BOUNDARY * line.alpha, bend=jnp.zeros_like(d))
    return trying(with_course(state, line=line), Stage.STEP, line.alpha * d)


def _at(state: QNState, trial: Evaluation) -> QNState:
    progress = state.progress._replace(x_norm=max_norm(trial.x), alpha=state.memory.line.alpha)
    duals = cast(Duals, state.duals)._replace(rows=trial.rows)
    state = replace(state, point=Point(*trial[:4]), duals=duals, progress=progress)
    state = replace(state, phase=jnp.int32(Phase.DESCEND))
    return with_course(state, A=trial.A, stage=jnp.int32(Stage.PLAN))


def _settles(state: QNState, trial: Evaluation) -> Array:
    criteria, settled = state.criteria, jnp.bool_(False)
    if criteria.ftol is not None:
        settled |= jnp.abs(trial.f - state.point.f) <= criteria.ftol * jnp.abs(trial.f)
    if criteria.xtol is not None:
        settled |= length(state, trial.x - state.point.x) <= criteria.xtol
    return settled


def _started(state: QNState, finite: Array) -> QNState:
    """A solve that begins anew keeps its H, and the units that go with it."""
    course: Course = state.memory
    (x, f, g, _), first = state.point, state.nit == 0
    one: Array | float = 1
    if state.weight is not None:  # a fit to small data has begun anew, and knows the size of x
        first |= course.scales.height == 0
        one = jnp.where(state.weight > 1, state.progress.typical, 1)
    status = jnp.where(finite, state.status, Status.NON_FINITE.value)
    status = jnp.where(cast(Duals, state.duals).rows.is_valid, status, Status.INVALID_BOUNDS.value)
    progress = state.progress._replace(f_start=f, alpha=jnp.zeros_like(f))
    return with_course(
        replace(state, status=status, progress=progress),
        scales=select(first, course.scales.with_units(x, g, course.A, one), course.scales),
        origin=select(first, (x, g), course.origin),
        blank=state.search.restarting | course.restoration.running,
        roughness=jnp.zeros_like(course.roughness),
        line=course.line._replace(failed=jnp.bool_(False)),
        merit=Merit.blank(course.multipliers),
        restoration=Restoration.unused(course.multipliers),
        reduced=course.reduced and course.reduced.forgotten(),
    )

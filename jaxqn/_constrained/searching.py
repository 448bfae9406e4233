"""SQP's line search: judging a trial, and learning from the one that is accepted."""

from dataclasses import replace
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxqn._constrained import hessian
from jaxqn._constrained.course import (
    Course,
    Stage,
    as_aimed,
    as_posed,
    length,
    local,
    trying,
    with_course,
)
from jaxqn._constrained.course import LAST_DIGITS
from jaxqn._constrained.local import Local
from jaxqn._constrained.merit import Merit
from jaxqn._constrained.products import combination, times
from jaxqn._constrained.program import Evaluation
from jaxqn._constrained.restoration import Restoration
from jaxqn._core.arithmetic import divide, max_norm, select, total, two_norm
from jaxqn._core.lockstep import branch
from jaxqn._core.status import Status
from jaxqn._solver.objective import Point
from jaxqn._solver.rows import Duals
from jaxqn._solver.state import Phase, QNState

# A correction that is longer than this share of its step is no longer of second order.
_BEND = 1.0

# Armijo's share of the predicted decrease.
_C1 = 1e-4

# A step cut to this share of itself shows that H is wrong, or that f is only noise.
_LEAST_ALPHA = 1e-8


def seen_from(state: QNState, trial: Evaluation) -> Local:
    g = state.feasible.finite_gradient(trial.x, trial.g, before=state.point.g)
    return local(state, trial._replace(g=g), trial.rows, trial.A)


def judge(state: QNState, trial: Evaluation) -> QNState:
    """The state with a shorter trial, or ready to plan from the point that it has kept."""
    course: Course = state.memory
    line, posed, starting = course.line, seen_from(state, trial), state.is_in(Phase.START)
    here, there = as_aimed(state, as_posed(state)), as_aimed(state, posed)
    finite = jnp.isfinite(posed.f + total(posed.g) + total(trial.rows.c) + jnp.sum(trial.A))
    of_lagrangian, y = here.change(there, course.multipliers)
    change = course.merit.change(there.f - here.f, there.rows.excess)
    accepted = change <= course.merit.allowance + _C1 * line.alpha * line.slope + line.noise
    # A way off a saddle leaves the rows to second order, which only the Lagrangian allows for.
    escaping = course.stage == Stage.ESCAPE.value
    accepted = finite & jnp.where(escaping, of_lagrangian < -line.noise, accepted)

    def move() -> QNState:
        s = line.alpha * length(state, line.d)
        # Over the last digits of x, y is mostly rounding.
        learns = ~(starting | escaping) & (s > LAST_DIGITS * state.setup.eps)
        F = hessian.updated(
            course.F, line.alpha * (line.z + line.alpha * line.bend), y, course.unscaled
        )
        learns &= jnp.isfinite(jnp.sum(F))
        changed = starting | escaping | (jnp.abs(change) > line.noise)
        moved = with_course(
            _at(state, trial._replace(g=posed.g)),
            F=jnp.where(learns, F, course.F),
            unscaled=course.unscaled & ~learns,
            gain=jnp.where(changed, jnp.inf, course.gain),
            settled=~(starting | escaping) & (line.alpha == 1) & _settles(state, trial),
            merit=select(escaping, Merit.blank(course.multipliers), course.merit),
            reduced=course.reduced
            and course.reduced.after_fall(jnp.where(escaping, -of_lagrangian, 0)),
        )
        counted = replace(moved, nit=state.nit + 1, nskip=state.nskip + (~learns).astype(jnp.int32))
        return select(starting, _started(moved, finite), counted)

    def cut() -> QNState:
        predicted = line.alpha * line.slope
        share = jnp.clip(divide(predicted, 2 * (predicted - change)), 0.1, 0.5)
        alpha = line.alpha * jnp.where(finite & ~escaping, share, 0.25)
        # Where the rows curve away from a straight step, bend it back before cutting it.
        straight = here.rows.c + times(here.A, posed.x - here.x)
        missed = combination(straight - there.rows.c, line.D) / line.alpha**2
        slight = lambda alpha, bend: alpha * two_norm(bend) <= _BEND * two_norm(line.z)
        first = finite & ~escaping & ~jnp.any(line.bend != 0) & jnp.any(missed != 0)
        hopeful = of_lagrangian < course.merit.allowance
        alpha = jnp.where(first & hopeful & slight(line.alpha, missed), line.alpha, alpha)
        bend = jnp.where(first & slight(alpha, missed), missed, line.bend)
        s = alpha * (line.d + alpha * combination(bend, course.F))
        failed = (alpha < _LEAST_ALPHA) | (length(state, s) <= state.setup.eps)
        failed |= ~escaping & (-alpha * line.slope < line.noise / 100) & finite
        shorter = with_course(state, line=line._replace(alpha=alpha, bend=bend, failed=failed))
        return trying(shorter, jnp.where(failed, Stage.PLAN.value, course.stage), s)

    return branch(accepted | starting, move, cut)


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
    status = jnp.where(finite, state.status, Status.NON_FINITE.value)
    status = jnp.where(cast(Duals, state.duals).rows.is_valid, status, Status.INVALID_BOUNDS.value)
    progress = state.progress._replace(f_start=f, alpha=jnp.zeros_like(f))
    return with_course(
        replace(state, status=status, progress=progress),
        scales=select(first, course.scales.with_units(x, g, course.A), course.scales),
        origin=select(first, (x, g), course.origin),
        blank=state.search.restarting | course.restoration.running,
        roughness=jnp.zeros_like(course.roughness),
        line=course.line._replace(failed=jnp.bool_(False)),
        merit=Merit.blank(course.multipliers),
        restoration=Restoration.unused(course.multipliers),
        reduced=course.reduced and course.reduced.forgotten(),
    )

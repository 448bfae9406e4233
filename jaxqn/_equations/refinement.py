"""The end of a solve: full steps among residuals that rounding could explain, while they shrink."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import select
from jaxqn._core.status import Status
from jaxqn._equations import states, verdict
from jaxqn._equations.correction import EXPLAINED, NEGLIGIBLE, Correction
from jaxqn._equations.course import Stage, Step
from jaxqn._equations.dense import Dense
from jaxqn._equations.krylov import Krylov
from jaxqn._equations.system import System, conjugated
from jaxqn._solver.objective import Point
from jaxqn._solver.state import QNState
from jaxqn._solver.termination import first_that_holds


class Candidate(NamedTuple):
    """The state's own point, or in the stage REFINE its trial."""

    point: Point
    errors: Array  # samples of those in its residuals
    small: Array  # they explain every residual


def conclude(
    solver: Dense | Krylov, state: QNState, system: System, candidate: Candidate
) -> tuple[QNState, Array]:
    """The state that has ended or has a step to refine x, and whether it has either."""
    (point, errors, small), refining = candidate, state.memory.is_in(Stage.REFINE)
    r = conjugated(state.setup.layout, point.g)
    # Simulated errors are there even where the arithmetic is exact, so they get no margin.
    errors = jnp.where(small, errors / EXPLAINED + system.scatter(point.x, r, state.feasible), 0)
    state = states.charged(state, solver.scatter_cost)
    correction, course, spent = solver.correct(state, system, point.x, r, errors)
    singular = correction.singular | correction.is_arbitrary(point.x)
    correction = correction._replace(singular=singular)
    state = states.charged(replace(state, memory=course), spent)
    postponed = replace(state, memory=course.entering(Stage.NEWTON))

    was_root = course.ending == states.success(state).value
    closer = correction.improves_on(course.step.d, state.point.x, was_root)
    closer &= refining & jnp.isfinite(point.f) & (small | ~was_root)
    state = select(closer, _advanced(state, point, r), state)
    state = _decided(state, system, correction, small, rejected=refining & ~closer)
    settled = state.done | state.memory.is_in(Stage.REFINE)
    return select(correction.unfinished, postponed, state), settled | correction.unfinished


def _advanced(state: QNState, point: Point, r: Array) -> QNState:
    course, eps = state.memory, state.setup.eps
    ratio = jnp.nan_to_num(course.merit(r) / course.merit(states.residuals(state)), nan=1)
    level = course.level + jnp.log(jnp.clip(ratio, eps, 1 / eps))
    course = verdict.after_growth(course, state.point.x, point.x)._replace(level=level)
    return states.stepped(replace(state, memory=course), point)


def _decided(
    state: QNState, system: System, correction: Correction, small: Array, rejected: Array
) -> QNState:
    """After a `rejected` step, the last verdict stands. Large residuals go back to NEWTON."""
    course, smaller = state.memory, system(state.memory.smaller)
    r, r_smaller = states.residuals(state), conjugated(state.setup.layout, smaller.g)
    swamped = verdict.is_swamped(course, state.point.x, r, r_smaller, system.eps)
    swamped &= small & correction.is_vague
    found = small & (correction.is_negligible | correction.is_noise) & ~swamped
    ending = first_that_holds((found, states.success(state)), (small, Status.NO_ROOT))
    ending, swamped = select(rejected, (course.ending, course.swamped), (ending, swamped))

    goes_on = ~rejected & correction.is_known & ~(small & correction.wanders(state.point.x))
    goes_on &= correction.length(correction.d) > jnp.where(small, NEGLIGIBLE, 0)
    ran_off = verdict.has_run_off(course) & (ending != Status.RUNNING.value)
    status = jnp.where(goes_on, Status.RUNNING.value, ending)
    status = jnp.where(state.done, state.status, jnp.where(ran_off, Status.DIVERGED.value, status))

    state = select(swamped & (status == Status.NO_ROOT.value), states.moved(state, smaller), state)
    course = course.entering(jnp.where(goes_on, Stage.REFINE.value, Stage.NEWTON.value))
    course = course._replace(step=Step.full(correction.d), ending=ending, swamped=swamped)
    return replace(state, memory=course, status=status)

"""One pass of the solver: a trial point goes out, and its evaluation comes back."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import Region
from jaxqn._core.arithmetic import max_norm, select
from jaxqn._core.status import Status
from jaxqn._line_search import Line, Sample, Search
from jaxqn._solver import learning, progress, rounding, steering, stopping
from jaxqn._solver.measuring import Measures, measure
from jaxqn._solver.state import Course, Limits, Point, QNState, Setup, Watch


def start(
    setup: Setup, limits: Limits, region: Region, x: Array, H0: Array | None, output: Any
) -> QNState:
    """The state before any evaluation. `output` stands in for the objective's until then."""
    x = setup.layout.round(region.project(x))
    zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
    course, search = _opening(x, restarting=H0 is None)
    return QNState(
        setup=setup,
        limits=limits,
        region=region,
        point=Point(x, zero, jnp.zeros_like(x), output),
        memory=setup.method.start(x, zero + 1 if H0 is None else H0),
        course=course,
        search=search,
        watch=Watch.start(max_norm(x), rounding.typical_size(x)),
        status=stopping.first_that_holds((region.is_empty(), Status.INVALID_BOUNDS)),
        nit=count,
        nfev=count,
        nskip=count,
        nrestart=count,
    )


def _opening(x: Array, restarting: Array | bool) -> tuple[Course, Search]:
    """A search along d = 0, so that the loop's one call of the objective also evaluates x."""
    zero, yes, no = jnp.zeros((), x.dtype), jnp.bool_(True), jnp.bool_(False)
    line = Line(zero - 1, zero, zero, zero + 1)
    course = Course(jnp.zeros_like(x), line, zero, yes, jnp.bool_(restarting), no, zero)
    return course, Search.start(line, zero)._replace(accepted=yes)


def reopen(state: QNState) -> QNState:
    """Set a state running again: exactly where its budget ended, or else from its point."""
    paused = ~state.done
    for budget in (Status.MAX_ITER, Status.MAX_EVALS):
        paused |= state.status == budget.value
    opening = _opening(state.point.x, restarting=state.nit == 0)
    course, search = select(paused, (state.course, state.search), opening)
    status = stopping.first_that_holds((state.region.is_empty(), Status.INVALID_BOUNDS))
    state = replace(state, course=course, search=search, status=status)
    return replace(state, status=jnp.where(paused, stopping.within_budget(state), status))


def trial_point(state: QNState) -> Array:
    x = state.point.x + state.search.step * state.course.d
    return state.setup.layout.round(state.region.project(x))


def advance(state: QNState, trial: Point) -> QNState:
    """The state after the objective was evaluated at `trial_point(state)`."""
    measures = measure(state, trial)
    state = turn(weigh(state, trial.f, measures.slope), trial, measures)
    return replace(state, status=stopping.within_budget(state))


def weigh(state: QNState, f: Array, slope: Array) -> QNState:
    """Give the trial's value and slope to the line search."""
    course = state.course
    sample = Sample(state.search.step, f - state.point.f, slope)
    search = state.setup.line_search.advance(course.line, state.search, sample)
    steepest = jnp.where(sample.finite, jnp.maximum(course.steepest, slope), course.steepest)
    course = course._replace(steepest=steepest)
    return replace(state, search=search, course=course, nfev=state.nfev + 1)


def turn(state: QNState, trial: Point, measures: Measures) -> QNState:
    """If the search has ended: learn from the step, move, and open the next search."""
    method, course, pair = state.setup.method, state.course, measures.pair
    review = progress.review(state, trial, measures)

    def fresh_start() -> tuple[Array, Array]:
        metric = steering.metric(pair.x, state.watch, course.probing)
        return metric, course.probing | method.scale_initial

    memory, learnt = learning.learn(
        method, state.memory, pair, review.telling, course.restarting, fresh_start
    )
    gave_up = review.telling & method.wants_stop(pair)
    # A restart is owed until some step has given H a scale.
    owed = course.restarting & ~course.probing & ~learnt
    restart = owed | (review.telling & review.sizable & method.wants_restart(pair))
    # Point and memory change outside the next `cond`, or XLA would copy them through it.
    # `learnt` implies `accepted`: naming it tells XLA that the old point has been read.
    state = replace(
        state,
        point=select(state.search.accepted | learnt, trial, state.point),
        memory=memory,
        nit=_count(state.nit, review.moved),
        nskip=_count(state.nskip, review.telling & ~learnt),
        nrestart=_count(state.nrestart, review.telling & course.restarting & (state.nit > 0)),
    )

    def next_search() -> tuple[Watch, Array, Course, Search]:
        status = stopping.verdict(state, review, measures, gave_up)
        return review.watch, status, *steering.aim(state, pair, review, learnt, restart)

    watch, status, course, search = lax.cond(
        state.search.ended, next_search, lambda: (state.watch, state.status, course, state.search)
    )
    return replace(state, watch=watch, status=status, course=course, search=search)


def _count(counter: Array, happened: Array) -> Array:
    return counter + happened.astype(counter.dtype)

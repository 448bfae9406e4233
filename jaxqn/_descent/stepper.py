"""One quasi-Newton iteration: update H, and search along −Hg or along steepest descent."""

import dataclasses
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import divide, sqrt, two_norm
from jaxqn._core.lockstep import branch, rarely
from jaxqn._core.reduction import stored
from jaxqn._descent import update
from jaxqn._methods import Memory, Method, Pair
from jaxqn._solver.line_stepper import (
    LineStepper,
    Step,
    arrive,
    blind_trial,
    gradient,
    steepest_descent,
    survey,
)
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.search import Direction, Search
from jaxqn._solver.state import QNState

# Over negative curvature H learns nothing, so the next step starts this much longer.
_STRETCH = 4.0

# A step that moved x by fewer rounding units than this is no reason to throw H away.
_RESTART_LENGTH = 1000.0

# A step that gains this many roundings of f, or is this many times the least step, is as a rule
# followed by negligible ones.
_NEARLY, _LAST_DIGITS = 16.0, 100.0


@dataclasses.dataclass(frozen=True)
class QuasiNewton(LineStepper):
    method: Method

    may_crawl: ClassVar[bool] = True

    def evaluate(self, state: QNState, objective: Objective, x: Array) -> Point:
        point = objective(x)
        return point._replace(g=stored(point.g))

    def learn(self, state: QNState, trial: Point, step: Step) -> tuple[QNState, Step]:
        pair, reliable, restarting = step.pair, step.reliable, state.search.restarting
        restart = lambda memory: self._restart(state, memory, pair)
        memory, updated = update.update_hessian(
            self.method, state.memory, pair, reliable, restarting, restart
        )
        state = replace(
            state,
            memory=memory,
            nskip=_count(state.nskip, reliable & ~updated),
            nrestart=_count(state.nrestart, reliable & restarting & (state.nit > 0)),
        )
        state = arrive(state, trial, step, stopped=reliable & self.method.wants_stop(pair))
        search = self._propose(state, step, updated)
        return replace(state, search=search), step._replace(
            stalled=step.stalled | _ripe(state, step)
        )

    def _restart(self, state: QNState, memory: Memory, pair: Pair) -> Memory:
        plain = lambda: update.restart_from_identity(self.method, memory, pair)
        if (check := state.check) is None:
            return plain()
        measured = lambda: self.method.adopt(memory, *check.inverse_hessian())
        return rarely(state.search.newton, measured, plain())

    def _propose(self, state: QNState, last: Step, updated: Array) -> Search:
        method, pair, search = self.method, last.pair, state.search
        g = gradient(state)

        def formula(free: Array) -> Array:
            same = free is g or jnp.array_equal(free, pair.g_next)
            return method.direction_after(state.memory, free, updated & same)

        own = survey(state, state.feasible.direction(state.point.x, g, formula))
        scaled = update.has_scale(method, pair, last.reliable, updated)
        restarting = last.stalled | update.must_restart(
            method,
            pair,
            unscaled=search.restarting & ~search.newton & ~scaled,
            may_ask=last.reliable & (last.length > _RESTART_LENGTH * state.setup.eps),
            slope=own.slope,
        )

        def afresh() -> tuple[Direction, Array]:
            direction = steepest_descent(state)
            alpha = _same_decrease(last, direction)
            return direction, jnp.where(
                last.moved & (alpha > 0), alpha, blind_trial(state, direction)
            )

        def onward() -> tuple[Direction, Array]:
            alpha = self._first_trial(last, own)
            return own, jnp.where(last.moved & (alpha > 0), alpha, 1)

        direction, alpha = branch(restarting, afresh, onward)
        stretched = divide(_STRETCH * last.length, direction.relative)
        alpha = jnp.where(last.reliable & (pair.sy <= 0), jnp.maximum(alpha, stretched), alpha)
        return self.search_along(state, direction, alpha, restarting)

    def _first_trial(self, last: Step, direction: Direction) -> Array:
        match self.method.first_trial:
            case "unit":
                return jnp.ones_like(direction.slope)
            case "decrease":
                return _same_decrease(last, direction)
            case "capped":  # 1.01, so that it settles on 1
                return jnp.minimum(1, 1.01 * _same_decrease(last, direction))
            case "length":
                return divide(sqrt(last.pair.ss), two_norm(direction.d))


def _same_decrease(last: Step, direction: Direction) -> Array:
    """The α at the bottom of a parabola that repeats the last decrease."""
    return divide(2 * last.decrease, -direction.slope)


def _ripe(state: QNState, step: Step) -> Array | bool:
    """The first check need not wait for a stall: its Newton step does the last iterations' work."""
    if state.check is None or state.criteria.gtol is not None:
        return False
    search = state.search
    nearly = step.decrease <= _NEARLY * state.setup.eps * jnp.abs(state.point.f)
    nearly |= search.bracket.alpha <= _LAST_DIGITS * search.line.min_alpha
    return step.moved & nearly & ~state.check.made


def _count(counter: Array, happened: Array) -> Array:
    return counter + happened.astype(counter.dtype)

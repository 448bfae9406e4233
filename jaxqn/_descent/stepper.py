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
from jaxqn._methods.delayed import Delayed
from jaxqn._methods.lbfgs import RoundedLBFGS
from jaxqn._solver.assessment import Step
from jaxqn._solver.line_stepper import LineStepper, concluded, gradient, survey
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.search import Direction, Search
from jaxqn._solver.state import QNState

# Over negative curvature H learns nothing, so the next step starts this much longer.
_STRETCH = 4.0

# A step that moved x by fewer rounding units than this is no reason to throw H away.
_RESTART_LENGTH = 1000.0


@dataclasses.dataclass(frozen=True)
class QuasiNewton(LineStepper):
    method: Method

    may_crawl: ClassVar[bool] = True

    def name(self, state: QNState) -> str:
        method = self.method.method if isinstance(self.method, Delayed) else self.method
        return "LBFGS" if isinstance(method, RoundedLBFGS) else type(method).__name__

    def evaluate(self, state: QNState, objective: Objective, x: Array) -> Point:
        point = objective(x)
        return point._replace(g=stored(point.g))

    def sample(self, objective: Objective, site: Array) -> Point:
        return objective(site)

    def sizes(self, state: QNState, x: Array) -> Array | float:
        """The units in which steepest descent is taken, and H begins as a multiple of I."""
        return 1.0

    def learn(self, state: QNState, step: Step) -> tuple[QNState, Array]:
        pair, reliable, restarting = step.pair, step.reliable, state.search.restarting
        restart = lambda memory: self._restart(state, memory, pair)
        memory, updated = update.update_hessian(
            self.method, state.memory, pair, reliable, restarting, restart
        )
        nskip = _count(state.nskip, reliable & ~updated)
        nrestart = _count(state.nrestart, reliable & restarting & (state.nit > 0))
        return replace(state, memory=memory, nskip=nskip, nrestart=nrestart), updated

    def propose(
        self, state: QNState, trial: Point, step: Step, updated: Array
    ) -> tuple[QNState, Array]:
        state = concluded(state, step, stopped=step.reliable & self.method.wants_stop(step.pair))
        return replace(state, search=self._next_search(state, step, updated)), step.stalled

    def _restart(self, state: QNState, memory: Memory, pair: Pair) -> Memory:
        sizes = self.sizes(state, pair.x)
        plain = lambda: update.restart_from_identity(self.method, memory, pair, sizes)
        if (check := state.check) is None:
            return plain()
        measured = lambda: self.method.adopt(memory, *check.inverse_hessian())
        return rarely(state.search.newton, measured, plain())

    def _next_search(self, state: QNState, last: Step, updated: Array) -> Search:
        method, pair, search = self.method, last.pair, state.search
        g = gradient(state)

        def formula(free: Array) -> Array:
            same = free is g or jnp.array_equal(free, pair.g_next)
            return method.direction_after(state.memory, free, updated & same)

        own = survey(state, state.feasible.direction(state.point.x, g, formula))
        scaled = update.has_scale(method, pair, last.reliable, updated)
        misled = state.check is not None and search.newton & state.check.local
        restarting = (
            last.stalled
            | misled
            | update.must_restart(
                method,
                pair,
                unscaled=search.restarting & ~search.newton & ~scaled,
                may_ask=last.reliable & (last.length > _RESTART_LENGTH * state.setup.eps),
                slope=own.slope,
            )
        )

        alpha = self._first_trial(last, own)
        informed, concave = last.moved & (alpha > 0), last.reliable & (pair.sy <= 0)

        def unusual() -> tuple[Direction, Array]:
            steepest = lambda: _steepest_descent(state, self.sizes(state, state.point.x))
            direction = branch(restarting, steepest, lambda: own)
            first = jnp.where(restarting, _same_decrease(last, direction), alpha)
            blind = jnp.where(restarting, _blind_trial(state, direction), 1)
            first = jnp.where(last.moved & (first > 0), first, blind)
            stretched = divide(_STRETCH * last.length, direction.relative)
            return direction, jnp.where(concave, jnp.maximum(first, stretched), first)

        usual = informed & ~concave & ~restarting
        direction, alpha = branch(usual, lambda: (own, alpha), unusual)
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


def _steepest_descent(state: QNState, sizes: Array | float) -> Direction:
    d = state.feasible.direction(state.point.x, gradient(state), lambda g: -sizes * g)
    return survey(state, sizes * divide(d, two_norm(d)))


def _blind_trial(state: QNState, direction: Direction) -> Array:
    """The α along steepest descent, with no step to go by.

    It moves a unit length or until a variable has changed by its own size, whichever is further;
    but no further than would take a parabola to f = 0.
    """
    unit = jnp.maximum(1, divide(1.0, direction.relative))
    to_zero = divide(2 * jnp.abs(state.point.f), -direction.slope)
    return jnp.where(to_zero > 0, jnp.minimum(unit, to_zero), unit)


def _same_decrease(last: Step, direction: Direction) -> Array:
    """The α at the bottom of a parabola that repeats the last decrease."""
    return divide(2 * last.decrease, -direction.slope)


def _count(counter: Array, happened: Array) -> Array:
    return counter + happened.astype(counter.dtype)

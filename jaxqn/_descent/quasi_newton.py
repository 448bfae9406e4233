"""One quasi-Newton iteration: update H, and search along −Hg or along steepest descent."""

import dataclasses
import functools
from typing import ClassVar

from jax import Array

from jaxqn._core.arithmetic import divide, sqrt, two_norm
from jaxqn._core.control import branch, rarely
from jaxqn._core.engine import xp
from jaxqn._core.reduction import stored
from jaxqn._descent import update
from jaxqn._descent.algorithm import LineSearchAlgorithm, concluded
from jaxqn._descent.assessment import Move
from jaxqn._descent.search import Direction, Search
from jaxqn._descent.state import DescentState
from jaxqn._implicit.regularity import Hints
from jaxqn._linalg.iterative import Preconditioner
from jaxqn._methods import Memory, Method, Pair
from jaxqn._methods.base import DenseMethod
from jaxqn._methods.delayed import Delayed
from jaxqn._methods.lbfgs import RoundedLBFGS
from jaxqn._objectives.objective import Objective, Point
from jaxqn._solver.state import replace

# Over negative curvature H learns nothing, so the next step starts this much longer.
_STRETCH = 4.0

# A step that moved x by fewer rounding units than this is no reason to throw H away.
_RESTART_LENGTH = 1000.0


@dataclasses.dataclass(frozen=True)
class QuasiNewton(LineSearchAlgorithm):
    method: Method

    may_crawl: ClassVar[bool] = True

    def name(self, state: DescentState) -> str:
        method = self.method.method if isinstance(self.method, Delayed) else self.method
        return "LBFGS" if isinstance(method, RoundedLBFGS) else type(method).__name__

    def evaluate(self, state: DescentState, objective: Objective, x: Array) -> Point:
        point = objective(x)
        return point._replace(g=stored(point.g))

    def first_memory(self, x: Array, H0: Array) -> Memory:
        return self.method.start(x, H0)

    def inverse_hessian(self, state: DescentState, v: Array) -> Array:
        return self.method.apply(state.memory, v)

    @property
    def is_dense(self) -> bool:
        return isinstance(self.method, DenseMethod)

    def hints(self, state: DescentState) -> Hints:
        # If H is any good, conjugate gradients need fewer iterations with it than the solve did.
        own = Preconditioner(functools.partial(self.inverse_hessian, state), state.nit)
        return Hints(self.is_dense, own if self.method.preconditions else None)

    def sizes(self, state: DescentState, x: Array) -> Array | float:
        """The units in which steepest descent is taken, and H begins as a multiple of I."""
        return 1.0

    def learn(self, state: DescentState, step: Move) -> tuple[DescentState, Array]:
        pair, reliable, restarting = step.pair, step.reliable, state.search.restarting
        restart = lambda memory: self._restart(state, memory, pair)
        memory, updated = update.update_hessian(
            self.method, state.memory, pair, reliable, restarting, restart
        )
        nskip = _count(state.nskip, reliable & ~updated)
        nrestart = _count(state.nrestart, reliable & restarting & (state.nit > 0))
        return replace(state, memory=memory, nskip=nskip, nrestart=nrestart), updated

    def propose(
        self, state: DescentState, trial: Point, step: Move, updated: Array
    ) -> tuple[DescentState, Array]:
        state = concluded(state, step, stopped=step.reliable & self.method.wants_stop(step.pair))
        return replace(state, search=self._next_search(state, step, updated)), step.stalled

    def _restart(self, state: DescentState, memory: Memory, pair: Pair) -> Memory:
        sizes = self.sizes(state, pair.x)
        plain = lambda: update.restart_from_identity(self.method, memory, pair, sizes)
        if (check := state.check) is None:
            return plain()
        measured = lambda: self.method.adopt(memory, *check.inverse_hessian())
        return rarely(state.search.newton, measured, plain())

    def _next_search(self, state: DescentState, last: Move, updated: Array) -> Search:
        method, pair, search = self.method, last.pair, state.search
        g = state.gradient

        def formula(free: Array) -> Array:
            same = free is g or xp.array_equal(free, pair.g_next)
            return method.direction_after(state.memory, free, updated & same)

        own = state.direction(state.feasible.direction(state.point.x, g, formula))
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
            first = xp.where(restarting, _same_decrease(last, direction), alpha)
            blind = xp.where(restarting, _blind_trial(state, direction), 1)
            first = xp.where(last.moved & (first > 0), first, blind)
            stretched = divide(_STRETCH * last.length, direction.relative)
            return direction, xp.where(concave, xp.maximum(first, stretched), first)

        usual = informed & ~concave & ~restarting
        direction, alpha = branch(usual, lambda: (own, alpha), unusual)
        return self.search_along(state, direction, alpha, restarting)

    def _first_trial(self, last: Move, direction: Direction) -> Array:
        match self.method.first_trial:
            case "unit":
                return xp.ones_like(direction.slope)
            case "decrease":
                return _same_decrease(last, direction)
            case "capped":  # 1.01, so that it settles on 1
                return xp.minimum(1, 1.01 * _same_decrease(last, direction))
            case "length":
                return divide(sqrt(last.pair.ss), two_norm(direction.d))


def _steepest_descent(state: DescentState, sizes: Array | float) -> Direction:
    d = state.feasible.direction(state.point.x, state.gradient, lambda g: -sizes * g)
    return state.direction(sizes * divide(d, two_norm(d)))


def _blind_trial(state: DescentState, direction: Direction) -> Array:
    """The α along steepest descent, with no step to go by.

    It moves a unit length or until a variable has changed by its own size, whichever is further;
    but no further than would take a parabola to f = 0.
    """
    unit = xp.maximum(1, divide(1.0, direction.relative))
    to_zero = divide(2 * xp.abs(state.point.f), -direction.slope)
    return xp.where(to_zero > 0, xp.minimum(unit, to_zero), unit)


def _same_decrease(last: Move, direction: Direction) -> Array:
    """The α at the bottom of a parabola that repeats the last decrease."""
    return divide(2 * last.decrease, -direction.slope)


def _count(counter: Array, happened: Array) -> Array:
    return counter + happened.astype(counter.dtype)

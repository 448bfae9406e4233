"""What the steppers share that search along a line: judging its trials, and moving to the last."""

import abc
import dataclasses
from dataclasses import replace
from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._check import Check
from jaxqn._core.arithmetic import divide, select
from jaxqn._core.lockstep import branch
from jaxqn._line_search import Line, LineSearch, Sample
from jaxqn._solver import rounding, termination
from jaxqn._solver.assessment import Step, assess
from jaxqn._solver.measures import Measures, measure
from jaxqn._solver.objective import Point
from jaxqn._solver.search import Direction, Search
from jaxqn._solver.state import Phase, QNState, Teller

# A check's step that may be unreliable moves no variable by more than this many times its size.
_REACH = 3.0


@dataclasses.dataclass(frozen=True)
class LineStepper(abc.ABC):
    line_search: LineSearch

    @abc.abstractmethod
    def learn(self, state: QNState, step: Step) -> tuple[QNState, Array]:
        """The state with what a reliable step teaches, and whether its memory was updated."""

    @abc.abstractmethod
    def propose(
        self, state: QNState, trial: Any, step: Step, updated: Array
    ) -> tuple[QNState, Array]:
        """The state at an accepted trial with its status and its next search, and if it stalled."""

    def known_noise(self, state: QNState) -> Array:
        """How far rounding moves f, as far as this class of problem can tell."""
        return jnp.zeros_like(state.point.f)

    def distrusts(self, state: QNState, direction: Direction) -> Array | bool:
        """Whether a check's step is to be capped, whatever it promises."""
        return False

    def examine(self, state: QNState, trial: Any, measures: Measures) -> QNState:
        """The state whose search has judged the trial."""
        return self.judge(state, -measures.pair.decrease, measures.slope)

    def tell(self, state: QNState, trial: Any) -> tuple[QNState, Array]:
        measures = measure(state, trial)
        state = self.examine(state, trial, measures)
        bracket, descending = state.search.bracket, ~state.is_in(Phase.CHECK)
        state, stalled = self.move(state, trial, measures, descending & bracket.accepted)
        return state, stalled | (descending & bracket.failed)

    def site(self, state: QNState, x: Array) -> Array:
        return x

    @property
    def parts(self) -> tuple[Teller, ...]:
        return (self.tell,)

    def part(self, state: QNState) -> Array:
        return jnp.int32(0)

    def judge(self, state: QNState, rise: Array, slope: Array) -> QNState:
        """Accept the trial, give up, or choose another."""
        search = state.search
        sample = Sample(search.bracket.alpha, rise, slope)
        bracket = self.line_search.advance(search.line, search.bracket, sample)
        return replace(state, search=search._replace(bracket=bracket))

    def move(
        self,
        state: QNState,
        trial: Any,
        measures: Measures,
        accepted: Array,
        failed: Array | None = None,
    ) -> tuple[QNState, Array]:
        """End the iteration if `accepted`. A caller that sets x may also end a `failed` search."""
        progress, step = assess(state, trial.f, measures, accepted)
        if failed is not None:
            moved, reliable = step.moved & ~failed, step.reliable & ~failed
            step = step._replace(moved=moved, reliable=reliable, stalled=step.stalled | failed)
        # Memory and point change outside the last branch, or XLA would copy them through it.
        state, updated = self.learn(replace(state, progress=progress), step)
        # `updated` implies `accepted`: naming it tells XLA that the old point has been read.
        point = select(
            accepted | updated, Point(trial.x, trial.f, trial.g, trial.output), state.point
        )
        state = replace(state, point=point)
        propose = lambda: self.propose(state, trial, step, updated)
        return branch(accepted, propose, lambda: (state, jnp.bool_(False)))

    def promises_nothing(self, state: QNState) -> Array:
        """The first trial could gain only rounding, or change only the last half of x's digits."""
        line, alpha, relative = state.search.line, state.search.first_alpha, state.search.relative
        return (-alpha * line.slope <= line.noise) | (alpha * relative <= state.setup.eps**0.5)

    def follow(self, state: QNState, s: Array) -> QNState:
        check = cast(Check, state.check)
        direction = survey(state, state.feasible.inward(state.point.x, s))
        # The least step rests on a guess at the units of x, which a failed check puts in doubt.
        doubted = (state.nit == 0) | ~check.passed
        direction, line, alpha = self.line_along(state, direction, jnp.ones_like(check.f), doubted)
        # At a saddle the slope is 0, and only the curvature promises a decrease.
        slope = jnp.where(check.negative, jnp.minimum(line.slope, -check.tolerance), line.slope)
        # No cap for a real gain with positive curvature, or for negative curvature with no gain.
        # Nor for a real gain that a capped search has missed.
        capped = jnp.where(check.negative, ~check.passed & (check.repeats == 0), check.passed)
        reach = jnp.where(capped | self.distrusts(state, direction), _REACH, jnp.inf)
        reach = divide(reach, direction.relative)
        line = line._replace(slope=slope, max_alpha=jnp.minimum(line.max_alpha, reach))
        # A long step whose gain is hidden by the rounding of x is judged by its slopes.
        hidden = ~(check.passed | check.negative) & (check.model.gain <= check.tolerance)
        line = line._replace(noise=jnp.maximum(line.noise, jnp.where(hidden, check.tolerance, 0)))
        search = Search.begin(direction, line, alpha, jnp.bool_(True), newton=True)
        local = (reach < alpha) | (check.negative & check.passed)
        return replace(state, search=search, check=check._replace(local=local))

    def search_along(
        self, state: QNState, direction: Direction, alpha: Array, restarting: Array
    ) -> Search:
        return Search.begin(*self.line_along(state, direction, alpha, state.nit == 0), restarting)

    def line_along(
        self, state: QNState, direction: Direction, alpha: Array, units_unknown: Array
    ) -> tuple[Direction, Line, Array]:
        """The direction as bounds bend it, what is known of its line, and the first trial."""
        (x, f, *_), eps = state.point, state.setup.eps
        d, alpha, max_alpha = state.feasible.feasible_step(x, gradient(state), direction.d, alpha)
        if d is not direction.d:
            direction = survey(state, d)
        _, slope, relative, _ = direction
        min_alpha = jnp.where(units_unknown, 0, direction.min_alpha)
        alpha = jnp.maximum(alpha, 2 * min_alpha)
        known = self.known_noise(state)
        noise = state.progress.line_noise(f, -slope * alpha, alpha * relative, eps, known)
        if state.check:
            noise = jnp.maximum(noise, 2 * state.check.noise(f))
        far: Any = rounding.far(eps)
        if state.weight is not None:  # huge residuals may need an amplitude that grows as much
            far = jnp.where(state.weight < 1, jnp.inf, far)
        max_alpha = jnp.minimum(max_alpha, divide(far, relative))
        if state.max_step is not None:
            max_alpha = jnp.minimum(max_alpha, state.max_alpha(d))
        return direction, Line(slope, noise, min_alpha, max_alpha), alpha


def gradient(state: QNState) -> Array:
    return state.feasible.finite_gradient(state.point.x, state.point.g)


def survey(state: QNState, d: Array) -> Direction:
    return Direction.of(state.point.x, gradient(state), d, state.progress.typical)


def concluded(
    state: QNState, step: Step, minimum: Array | bool = False, stopped: Array | bool = False
) -> QNState:
    """The state with its status, at the end of an iteration."""
    state = replace(state, nit=state.nit + step.moved.astype(state.nit.dtype))
    # At the start s is 0, so these sums are 0 unless g or x holds a NaN or inf.
    first = termination.at_start(state, jnp.isfinite(step.pair.sy + step.pair.ss), minimum)
    # A search that ended at its limit does not show how much is left to gain.
    limited = state.search.bracket.alpha >= state.search.line.max_alpha
    decrease = jnp.where(limited, jnp.inf, step.decrease)
    later = termination.after_step(state, decrease, step.length, minimum, stopped)
    status = jnp.where(state.is_in(Phase.START), first, later)
    return replace(state, status=status, phase=jnp.int32(Phase.DESCEND))

"""What the algorithms share that search along a line: judging its trials, moving, and checking."""

import abc
import dataclasses
from typing import Any, ClassVar, cast

from jax import Array

from jaxqn._bounds import Box
from jaxqn._check import Check
from jaxqn._core import naming, rounding
from jaxqn._core.arithmetic import divide, select
from jaxqn._core.control import branch, rarely
from jaxqn._core.engine import xp
from jaxqn._core.status import Status
from jaxqn._descent import checking, termination
from jaxqn._descent.assessment import Move, assess
from jaxqn._descent.divergence import DivergenceMonitor, slow_run
from jaxqn._descent.measures import Measures, measure
from jaxqn._descent.search import Direction, Search
from jaxqn._descent.stall import StallDetector
from jaxqn._descent.state import DescentState, Phase
from jaxqn._implicit import covariance
from jaxqn._implicit.covariance import Errors
from jaxqn._implicit.minimum import Stationarity
from jaxqn._implicit.regularity import Hints
from jaxqn._implicit.rule import Answer
from jaxqn._line_search import Line, LineSearch, Sample
from jaxqn._objectives.objective import Point
from jaxqn._solver.algorithm import Algorithm, Outcome, Request
from jaxqn._solver.state import QNState, replace

# A check's step that may be unreliable moves no variable by more than this many times its size.
_REACH = 3.0


@dataclasses.dataclass(frozen=True)
class LineSearchAlgorithm(Algorithm):
    line_search: LineSearch
    may_crawl: ClassVar[bool] = False  # a slow run may come from a poor H, which a check corrects

    @abc.abstractmethod
    def first_memory(self, x: Array, H0: Array) -> Any: ...

    @abc.abstractmethod
    def evaluate(self, state: DescentState, objective: Any, x: Array) -> Any:
        """An evaluation of its own type, which begins with the fields of a `Point`."""

    @abc.abstractmethod
    def learn(self, state: DescentState, step: Move) -> tuple[DescentState, Array]:
        """The state with what a reliable step teaches, and whether its memory was updated."""

    @abc.abstractmethod
    def propose(
        self, state: DescentState, trial: Any, step: Move, updated: Array
    ) -> tuple[DescentState, Array]:
        """The state at an accepted trial with its status and its next search, and if it stalled."""

    def known_noise(self, state: DescentState) -> Array:
        """How far rounding moves f, as far as this class of problem can tell."""
        return xp.zeros_like(state.point.f)

    def distrusts(self, state: DescentState, direction: Direction) -> Array | bool:
        """Whether a check's step is to be capped, whatever it promises."""
        return False

    def examine(self, state: DescentState, trial: Any, measures: Measures) -> DescentState:
        """The state whose search has judged the trial."""
        return self.judge(state, -measures.pair.decrease, measures.slope)

    def hints(self, state: DescentState) -> Hints:
        return Hints()

    def start(self, shared: QNState, H0: Array | None, may_level: Any) -> DescentState:
        (x, f, *_), setup = shared.point, shared.setup
        flat, bounded = not setup.layout.intact, isinstance(shared.feasible, Box)
        check = Check.unused(x, flat, bounded) if setup.check else None
        return shared.extended(
            DescentState,
            memory=self.first_memory(x, xp.ones_like(f) if H0 is None else H0),
            phase=xp.int32(Phase.START),
            search=Search.at_point(x, restarting=H0 is None),
            stall=StallDetector.start(f),
            check=check,
            monitor=check and DivergenceMonitor.start(x, check, may_level),
            next_check=xp.int32(slow_run(x.size)),
        )

    def restarted(self, state: DescentState, keeps_hessian: Any) -> DescentState:
        return replace(
            state,
            phase=xp.int32(Phase.START),
            search=Search.at_point(state.point.x, restarting=xp.logical_not(keeps_hessian)),
            stall=state.stall.anew(),
            check=state.check and state.check.forgotten(),
        )

    def reweighted(self, state: DescentState) -> DescentState:
        stall = state.stall._replace(roughness=xp.zeros_like(state.point.f))
        return self.restarted(replace(state, stall=stall), keeps_hessian=False)

    def step(self, state: DescentState, objective: Any) -> DescentState:
        trial = self.evaluate(state, objective, state.trial(state.search.step))
        state, stalled, due = self.descend(state, trial)
        if not state.check:
            return state
        return rarely(due, lambda: checking.advance(state, trial, stalled), state)

    def descend(self, before: DescentState, trial: Any) -> tuple[DescentState, Array, Array]:
        """The state after a trial, whether it has stalled, and whether the check is due."""
        state, stalled = self.tell(before, trial)
        moved = state.nit > before.nit
        if before.max_step is not None:
            stalled, moved = stalled & ~(moved & before.capped), moved & ~before.capped
        if not state.monitor:  # with no check, its own model says whether a stall is at a minimum
            minimum = lambda: self.promises_nothing(before) | (state.progress.grad_norm == 0)
            end = lambda: termination.after_stall(state, minimum())
            status = branch(stalled & ~state.done, end, lambda: state.status)
            return replace(state, status=status), stalled, xp.bool_(False)
        starting = before.progress.f_start == -xp.inf
        monitor = state.monitor.extended(state.point, state.progress, state.nfev, starting)
        state = replace(state, monitor=monitor)
        return state, stalled, checking.is_due(state, stalled, moved)

    def conditions(self, answer: Answer) -> Stationarity:
        return Stationarity(answer, self.hints(answer.state))

    def covariance(self, state: QNState, objective: Any, request: Request) -> Errors:
        return covariance.of(state, objective, request)

    def message(self, outcome: Outcome) -> str:
        state, text = outcome.state, super().message(outcome)
        if outcome.status != Status.DIVERGED or not (state and state.monitor):
            return text
        mask, count = state.monitor.known_runaways(state.point.x)
        names = naming.listed(outcome.x, state.like_x(mask.astype(state.point.x.dtype)), count)
        return (names or "x") + text.removeprefix("x")

    def tell(self, state: DescentState, trial: Any) -> tuple[DescentState, Array]:
        """With its status and its next trial, and whether it has stalled. A probe moves nothing."""
        measures = measure(state, trial)
        state = self.examine(state, trial, measures)
        bracket, descending = state.search.bracket, ~state.is_in(Phase.CHECK)
        state, stalled = self.move(state, trial, measures, descending & bracket.accepted)
        return state, stalled | (descending & bracket.failed)

    def judge(
        self, state: DescentState, rise: Array, slope: Array, vetoed: Any = None
    ) -> DescentState:
        """Accept the trial unless it is `vetoed`, give up, or choose another."""
        search = state.search
        sample = Sample(search.bracket.alpha, rise, slope)
        bracket = self.line_search.advance(search.line, search.bracket, sample, vetoed)
        return replace(state, search=search._replace(bracket=bracket))

    def move(
        self,
        state: DescentState,
        trial: Any,
        measures: Measures,
        accepted: Array,
        failed: Array | None = None,
    ) -> tuple[DescentState, Array]:
        """End the iteration if `accepted`. A caller that sets x may also end a `failed` search."""
        state, step = assess(state, trial.f, measures, accepted)
        if failed is not None:
            moved, reliable = step.moved & ~failed, step.reliable & ~failed
            step = step._replace(moved=moved, reliable=reliable, stalled=step.stalled | failed)
        # Memory and point change outside the last branch, or XLA would copy them through it.
        state, updated = self.learn(state, step)
        # `updated` implies `accepted`: naming it tells XLA that the old point has been read.
        point = select(
            accepted | updated, Point(trial.x, trial.f, trial.g, trial.output), state.point
        )
        state = replace(state, point=point)
        propose = lambda: self.propose(state, trial, step, updated)
        return branch(accepted, propose, lambda: (state, xp.bool_(False)))

    def promises_nothing(self, state: DescentState) -> Array:
        """The first trial could gain only rounding, or change only the last half of x's digits."""
        line, alpha, relative = state.search.line, state.search.first_alpha, state.search.relative
        return (-alpha * line.slope <= line.noise) | (alpha * relative <= state.setup.eps**0.5)

    def follow(self, state: DescentState, s: Array) -> DescentState:
        """The state that tries the step s, which its check has just found."""
        check = cast(Check, state.check)
        direction = state.direction(state.feasible.inward(state.point.x, s))
        # The least step rests on a guess at the units of x, which a failed check puts in doubt.
        doubted = (state.nit == 0) | ~check.passed
        direction, line, alpha = self.line_along(state, direction, xp.ones_like(check.f), doubted)
        # At a saddle the slope is 0, and only the curvature promises a decrease.
        slope = xp.where(check.negative, xp.minimum(line.slope, -check.tolerance), line.slope)
        # No cap for a real gain with positive curvature, or for negative curvature with no gain.
        # Nor for a real gain that a capped search has missed.
        capped = xp.where(check.negative, ~check.passed & (check.repeats == 0), check.passed)
        reach = xp.where(capped | self.distrusts(state, direction), _REACH, xp.inf)
        reach = divide(reach, direction.relative)
        line = line._replace(slope=slope, max_alpha=xp.minimum(line.max_alpha, reach))
        # A long step whose gain is hidden by the rounding of x is judged by its slopes.
        hidden = ~(check.passed | check.negative) & (check.model.gain <= check.tolerance)
        line = line._replace(noise=xp.maximum(line.noise, xp.where(hidden, check.tolerance, 0)))
        search = Search.begin(direction, line, alpha, xp.bool_(True), newton=True)
        local = (reach < alpha) | (check.negative & check.passed)
        return replace(state, search=search, check=check._replace(local=local))

    def search_along(
        self, state: DescentState, direction: Direction, alpha: Array, restarting: Array
    ) -> Search:
        return Search.begin(*self.line_along(state, direction, alpha, state.nit == 0), restarting)

    def line_along(
        self, state: DescentState, direction: Direction, alpha: Array, units_unknown: Array
    ) -> tuple[Direction, Line, Array]:
        """The direction as bounds bend it, what is known of its line, and the first trial."""
        (x, f, *_), eps = state.point, state.setup.eps
        d, alpha, max_alpha = state.feasible.feasible_step(x, state.gradient, direction.d, alpha)
        if d is not direction.d:
            direction = state.direction(d)
        _, slope, relative, _ = direction
        min_alpha = xp.where(units_unknown, 0, direction.min_alpha)
        alpha = xp.maximum(alpha, 2 * min_alpha)
        known, length = self.known_noise(state), alpha * relative
        known = known if state.noise is None else xp.maximum(known, state.noise)
        terms = divide(
            -slope * alpha, length * length
        )  # what a step of relative length 1 would add
        noise = rounding.line_noise(
            f, state.progress.f_start, terms, state.stall.roughness, known, eps
        )
        if state.check:
            noise = xp.maximum(noise, 2 * state.check.noise)
        far: Any = rounding.far(eps)
        if state.weight is not None:  # huge residuals may need an amplitude that grows as much
            far = xp.where(state.weight < 1, xp.inf, far)
        max_alpha = xp.minimum(max_alpha, divide(far, relative))
        if state.max_step is not None:
            max_alpha = xp.minimum(max_alpha, state.max_alpha(d))
        return direction, Line(slope, noise, min_alpha, max_alpha), alpha


def concluded(
    state: DescentState, step: Move, minimum: Array | bool = False, stopped: Array | bool = False
) -> DescentState:
    """The state with its status, at the end of an iteration."""
    state = replace(state, nit=state.nit + step.moved.astype(state.nit.dtype))
    # At the start s is 0, so these sums are 0 unless g or x holds a NaN or inf.
    first = termination.at_start(state, xp.isfinite(step.pair.sy + step.pair.ss), minimum)
    # A search that ended at its limit does not show how much is left to gain.
    limited = state.search.bracket.alpha >= state.search.line.max_alpha
    decrease = xp.where(limited, xp.inf, step.decrease)
    later = termination.after_step(state, decrease, step.length, minimum, stopped)
    status = xp.where(state.is_in(Phase.START), first, later)
    return replace(state, status=status, phase=xp.int32(Phase.DESCEND))

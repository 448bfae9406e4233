"""A fit: plain Gauss-Newton while it is easy, and Levenberg-Marquardt from then on."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxqn._check import Check
from jaxqn._core.arithmetic import select
from jaxqn._core.control import branch, rarely, switch
from jaxqn._core.engine import xp
from jaxqn._core.status import Status
from jaxqn._descent.algorithm import LineSearchAlgorithm, concluded
from jaxqn._descent.assessment import Move
from jaxqn._descent.measures import Measures
from jaxqn._descent.state import DescentState, Phase
from jaxqn._implicit.regularity import Hints
from jaxqn._least_squares import gauss_newton, separable, stationarity
from jaxqn._least_squares.gauss_newton import NormalEquations
from jaxqn._least_squares.levenberg_marquardt import TrustRegion
from jaxqn._least_squares.separable import Correction
from jaxqn._objectives.squares import Linearization, SumOfSquares
from jaxqn._solver.algorithm import STUCK, Outcome, infinite_slope
from jaxqn._solver.state import replace

_DROWNED = (
    "Rounding drowns the gain that the Jacobian still promises, as in a narrow curved valley. Use "
    "float64. If some residuals have a huge weight, lower it or make them constraints."
)


class Fit(NamedTuple):
    easy: Array
    equations: NormalEquations  # while it is easy
    model: TrustRegion  # afterwards
    culprit: Array  # that of the last easy trial, which may have ended the fit


@dataclasses.dataclass(frozen=True)
class LeastSquares(LineSearchAlgorithm):
    """A hard fit backtracks along the step of its model."""

    def name(self, state: DescentState) -> str:
        return "Gauss-Newton" if state.memory.easy else "Levenberg-Marquardt"

    def first_memory(self, x: Array, H0: Array) -> Fit:
        return Fit(xp.bool_(True), NormalEquations.start(x), TrustRegion.start(x), xp.int32(-1))

    def inverse_hessian(self, state: DescentState, v: Array) -> Array:
        memory = state.memory
        taken_over = memory.model.f < xp.inf  # only after the evaluation that follows a hand-over
        return xp.where(taken_over, memory.model.apply(v), memory.equations.apply(v))

    def hints(self, state: DescentState) -> Hints:
        return Hints(holds_jacobian=True)

    def message(self, outcome: Outcome) -> str:
        status, fit = outcome.status, outcome.state and outcome.state.memory
        if fit and status in STUCK and fit.model.blind:
            return _DROWNED
        if not (fit and status == Status.NON_FINITE and fit.culprit >= 0):
            return super().message(outcome)
        if np.isfinite(outcome.fun):
            return infinite_slope(outcome, f"residual {fit.culprit}") or status.message
        return f"{status.message} Look at residual {fit.culprit} first."

    def evaluate(self, state: DescentState, objective: SumOfSquares, x: Array) -> Linearization:
        # Forward mode turns one infinite slope, as of √x at a bound of 0, into NaN in every column.
        near = state.feasible.off_zero_bounds(x)
        return objective.linearize(near, state.memory.easy)._replace(x=x)

    def tell(self, state: DescentState, trial: Linearization) -> tuple[DescentState, Array]:
        easy, careful = state.memory.easy, super().tell
        after = branch(easy, lambda: _tell_easily(state, trial), lambda: state)
        hard = ~easy & ~state.is_in(Phase.CHECK)
        return rarely(hard, lambda: careful(after, trial), (after, xp.bool_(False)))

    def examine(
        self, state: DescentState, trial: Linearization, measures: Measures
    ) -> DescentState:
        """A trial that a correction would rescue is tried again with it, and not shortened."""
        state = _allowing_for_noise(state, trial, measures)
        model, search = state.memory.model, state.search
        own = (search.bracket.trials == 0) & ~search.restarting & ~state.is_in(Phase.START)
        # A column may well vanish at a bound, as the rate of a decay does when its size is 0.
        lands = xp.any((state.feasible.active(trial.x) != 0) & (trial.x != state.point.x))
        astray = model.leads_astray(trial.matrix)
        judge = lambda: self.judge(
            state, -measures.pair.decrease, measures.slope, own & model.damped & ~lands & astray
        )
        if not separable.may_apply(trial):
            return judge()

        correction = Correction.at(trial, _free(state, trial), state.feasible, model.regular)
        predicted = -search.bracket.alpha * search.line.slope / 2
        rescued = correction.rescues(state.point.f, trial.f, predicted, search.line.noise)
        rescued &= ~(model.corrected | search.newton | astray | state.is_in(Phase.START))
        rescued &= ~correction.mirrors(state.point.x, trial)

        def correct() -> DescentState:
            again = search._replace(d=search.d + correction.step / search.bracket.alpha)
            return _with_model(
                replace(state, search=again), model.correcting(search.step, predicted)
            )

        return branch(rescued, correct, judge)

    def promises_nothing(self, state: DescentState) -> Array:
        """A step that the radius or S has cut short says nothing of what is left to gain."""
        model = state.memory.model
        whole = ~(model.damped | model.with_secant) & super().promises_nothing(state)
        return whole | (model.gain <= state.search.line.noise)

    def follow(self, state: DescentState, s: Array) -> DescentState:
        """Rounding in a heavy residual bends f, and so hides a long valley from the check."""
        check = cast(Check, state.check)
        check = check._replace(passed=check.passed & ~state.memory.model.blind)
        return super().follow(replace(state, check=check), s)

    def known_noise(self, state: DescentState) -> Array:
        return stationarity.value_rounding(state.point.f, state.memory.model.x_rounding)

    def learn(self, state: DescentState, step: Move) -> tuple[DescentState, Array]:
        old, search = state.memory.model, state.search
        pair = step.pair._replace(noise=search.line.noise)
        updated = lambda: old.update(pair, search.bracket.trials > 0, search.newton)
        case = xp.where(state.is_in(Phase.START), 2, step.reliable.astype(xp.int32))
        afresh = lambda: TrustRegion.start(state.point.x)
        return _with_model(state, switch(case, lambda: old, updated, afresh)), step.reliable

    def propose(
        self, state: DescentState, trial: Linearization, step: Move, updated: Array
    ) -> tuple[DescentState, Array]:
        model, d, minimum = state.memory.model.linearize(trial, _free(state, trial), state.feasible)
        # At a singular root at 0 the step is never short beside x, but x is 0 beside the start.
        far = state.progress.x_norm > state.setup.eps**0.5 * state.progress.typical
        model = model._replace(blind=model.blind & far)
        if separable.may_apply(trial):
            push = lambda v: xp.sum(trial.matrix * v[None], axis=1)
            linear = _free(state, trial) & trial.linear
            scaling, wanted = separable.scaling(trial, linear, push, state.feasible)
            first = model.only_correcting(scaling.gain), scaling.step
            model, d = select(wanted & ~step.moved, first, (model, d))
        if state.check and state.monitor:
            minimum &= ~state.monitor.is_suspect(state.point, state.progress)
            state = replace(state, check=state.check.vouched_for(~model.damped))
        state = concluded(_with_model(state, model), step, minimum)
        direction = state.direction(state.feasible.direction(trial.x, state.gradient, lambda _: d))
        search = self.search_along(state, direction, xp.ones_like(trial.f), xp.bool_(False))
        descends = (direction.slope < 0) & (direction.slope > -xp.inf)
        return replace(state, search=search), step.stalled | ~descends


def _tell_easily(state: DescentState, trial: Linearization) -> DescentState:
    fit = state.memory
    after, equations, easy = gauss_newton.tell(state, fit.equations, trial, _free(state, trial))
    return replace(
        after, memory=fit._replace(easy=easy, equations=equations, culprit=trial.culprit)
    )


def _allowing_for_noise(
    state: DescentState, trial: Linearization, measures: Measures
) -> DescentState:
    """If the model has noise, as from an adaptive integrator, the slopes judge the trial."""
    model, line = state.memory.model, state.search.line
    noisy = model.meets_noise(measures.pair, trial) & ~state.is_in(Phase.START)
    line = line._replace(noise=xp.where(noisy, stationarity.standard_gain(trial), line.noise))
    state = replace(state, search=state.search._replace(line=line))
    return _with_model(state, model._replace(noisy=model.noisy | noisy | trial.is_rough))


def _with_model(state: DescentState, model: TrustRegion) -> DescentState:
    return replace(state, memory=state.memory._replace(model=model))


def _free(state: DescentState, trial: Linearization) -> Array:
    pressed = state.feasible.pressed(trial.x, trial.g)
    return ~(pressed | state.fixed.entries(state.setup.layout))

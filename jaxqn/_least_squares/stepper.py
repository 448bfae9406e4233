"""A fit: plain Gauss-Newton while it is easy, and Levenberg-Marquardt from then on."""

import dataclasses
from dataclasses import replace
from typing import ClassVar, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._check import Check
from jaxqn._core.arithmetic import select
from jaxqn._core.lockstep import branch, rarely, switch
from jaxqn._least_squares import gauss_newton, separable, stationarity
from jaxqn._least_squares.gauss_newton import NormalEquations
from jaxqn._least_squares.levenberg_marquardt import Model
from jaxqn._least_squares.residuals import Linearization, SumOfSquares
from jaxqn._least_squares.separable import Correction
from jaxqn._solver.assessment import Step
from jaxqn._solver.line_stepper import LineStepper, concluded, gradient, survey
from jaxqn._solver.measures import Measures
from jaxqn._solver.objective import Objective
from jaxqn._solver.state import Phase, QNState, Teller


class Fit(NamedTuple):
    easy: Array
    equations: NormalEquations  # while it is easy
    model: Model  # afterwards
    culprit: Array  # that of the last easy trial, which may have ended the fit


@dataclasses.dataclass(frozen=True)
class LeastSquares(LineStepper):
    """A hard fit backtracks along the step of its model."""

    HARD: ClassVar[int] = 0  # which of its `parts` takes a hard fit
    may_crawl: ClassVar[bool] = False
    preconditions: ClassVar[bool] = False

    @property
    def method(self) -> "LeastSquares":
        return self

    def name(self, state: QNState) -> str:
        return "Gauss-Newton" if state.memory.easy else "Levenberg-Marquardt"

    def start(self, x: Array, H0: Array) -> Fit:
        return Fit(jnp.bool_(True), NormalEquations.start(x), Model.start(x), jnp.int32(-1))

    def apply(self, memory: Fit, v: Array) -> Array:
        taken_over = memory.model.f < jnp.inf  # only after the evaluation that follows a hand-over
        return jnp.where(taken_over, memory.model.apply(v), memory.equations.apply(v))

    def site(self, state: QNState, x: Array) -> Array:
        # Forward mode turns one infinite slope, as of √x at a bound of 0, into NaN in every column.
        return state.feasible.off_zero_bounds(x)

    def evaluate(self, state: QNState, objective: Objective, x: Array) -> Linearization:
        site = self.site(state, x)
        return cast(SumOfSquares, objective).linearize(site, state.memory.easy)._replace(x=x)

    def sample(self, objective: Objective, site: Array) -> Linearization:
        return cast(SumOfSquares, objective).factorize(site)

    def tell(self, state: QNState, trial: Linearization) -> tuple[QNState, Array]:
        easy, careful = state.memory.easy, super().tell
        after = branch(easy, lambda: _tell_easily(state, trial), lambda: state)
        hard = ~easy & ~state.is_in(Phase.CHECK)
        return rarely(hard, lambda: careful(after, trial), (after, jnp.bool_(False)))

    @property
    def parts(self) -> tuple[Teller, ...]:
        easily = lambda state, sample: (_tell_easily(state, sample.squared()), jnp.bool_(False))
        return super().tell, easily

    def part(self, state: QNState) -> Array:
        return state.memory.easy.astype(jnp.int32)

    def examine(self, state: QNState, trial: Linearization, measures: Measures) -> QNState:
        """A trial that a correction would rescue is tried again with it, and not shortened."""
        state = _allowing_for_noise(state, trial, measures)
        model, search = state.memory.model, state.search
        own = (search.bracket.trials == 0) & ~search.restarting & ~state.is_in(Phase.START)
        # A column may well vanish at a bound, as the rate of a decay does when its size is 0.
        lands = jnp.any((state.feasible.active(trial.x) != 0) & (trial.x != state.point.x))
        astray = model.leads_astray(trial.matrix)
        rise = jnp.where(own & model.damped & ~lands & astray, jnp.inf, -measures.pair.decrease)
        if not separable.may_apply(trial):
            return self.judge(state, rise, measures.slope)

        correction = Correction.at(trial, _free(state, trial), state.feasible, model.regular)
        predicted = -search.bracket.alpha * search.line.slope / 2
        rescued = correction.rescues(state.point.f, trial.f, predicted, search.line.noise)
        rescued &= ~(model.corrected | search.newton | astray | state.is_in(Phase.START))
        rescued &= ~correction.mirrors(state.point.x, trial)

        def correct() -> QNState:
            again = search._replace(d=search.d + correction.step / search.bracket.alpha)
            return _with_model(
                replace(state, search=again), model.correcting(search.step, predicted)
            )

        return branch(rescued, correct, lambda: self.judge(state, rise, measures.slope))

    def promises_nothing(self, state: QNState) -> Array:
        """A step that the radius or S has cut short says nothing of what is left to gain."""
        model = state.memory.model
        whole = ~(model.damped | model.with_secant) & super().promises_nothing(state)
        return whole | (model.gain <= state.search.line.noise)

    def follow(self, state: QNState, s: Array) -> QNState:
        """Rounding in a heavy residual bends f, and so hides a long valley from the check."""
        check = cast(Check, state.check)
        check = check._replace(passed=check.passed & ~state.memory.model.blind)
        return super().follow(replace(state, check=check), s)

    def known_noise(self, state: QNState) -> Array:
        return stationarity.value_rounding(state.point.f, state.memory.model.x_rounding)

    def learn(self, state: QNState, step: Step) -> tuple[QNState, Array]:
        old, search = state.memory.model, state.search
        pair = step.pair._replace(noise=search.line.noise)
        updated = lambda: old.update(pair, search.bracket.trials > 0, search.newton)
        case = jnp.where(state.is_in(Phase.START), 2, step.reliable.astype(jnp.int32))
        afresh = lambda: Model.start(state.point.x)
        return _with_model(state, switch(case, lambda: old, updated, afresh)), step.reliable

    def propose(
        self, state: QNState, trial: Linearization, step: Step, updated: Array
    ) -> tuple[QNState, Array]:
        model, d, minimum = state.memory.model.linearize(trial, _free(state, trial), state.feasible)
        if separable.may_apply(trial):
            scaling, wanted = separable.scaling(trial, _free(state, trial), state.feasible)
            first = model.only_correcting(scaling.gain), scaling.step
            model, d = select(wanted & ~step.moved, first, (model, d))
        if state.check and state.trail:
            minimum &= ~state.trail.is_suspect(state.point, state.progress)
            state = replace(state, check=state.check.vouched_for(~model.damped))
        state = concluded(_with_model(state, model), step, minimum)
        direction = survey(state, state.feasible.direction(trial.x, gradient(state), lambda _: d))
        search = self.search_along(state, direction, jnp.ones_like(trial.f), jnp.bool_(False))
        descends = (direction.slope < 0) & (direction.slope > -jnp.inf)
        return replace(state, search=search), step.stalled | ~descends


def _tell_easily(state: QNState, trial: Linearization) -> QNState:
    fit = state.memory
    after, equations, easy = gauss_newton.tell(state, fit.equations, trial, _free(state, trial))
    return replace(
        after, memory=fit._replace(easy=easy, equations=equations, culprit=trial.culprit)
    )


def _allowing_for_noise(state: QNState, trial: Linearization, measures: Measures) -> QNState:
    """If the model has noise, as from an adaptive integrator, the slopes judge the trial."""
    model, line = state.memory.model, state.search.line
    noisy = model.meets_noise(measures.pair, trial) & ~state.is_in(Phase.START)
    line = line._replace(noise=jnp.where(noisy, stationarity.standard_gain(trial), line.noise))
    state = replace(state, search=state.search._replace(line=line))
    return _with_model(state, model._replace(noisy=model.noisy | noisy))


def _with_model(state: QNState, model: Model) -> QNState:
    return replace(state, memory=state.memory._replace(model=model))


def _free(state: QNState, trial: Linearization) -> Array:
    pressed = state.feasible.binding(trial.x, trial.g) & (trial.g != 0)
    return ~(pressed | state.fixed.entries(state.setup.layout))

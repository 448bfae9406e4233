"""One iteration of a fit: linearise at the accepted trial, and backtrack along the model's step."""

import dataclasses
from dataclasses import replace
from typing import ClassVar, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import select
from jaxqn._core.lockstep import branch
from jaxqn._least_squares.levenberg_marquardt import Model
from jaxqn._least_squares.residuals import Linearization, SumOfSquares
from jaxqn._solver.line_stepper import (
    LineStepper,
    Step,
    arrive,
    blind_trial,
    gradient,
    steepest_descent,
    survey,
)
from jaxqn._solver.objective import Objective
from jaxqn._solver.search import Direction
from jaxqn._solver.state import Phase, QNState


@dataclasses.dataclass(frozen=True)
class LeastSquares(LineStepper):
    may_crawl: ClassVar[bool] = False
    preconditions: ClassVar[bool] = False

    @property
    def method(self) -> "LeastSquares":
        return self

    def start(self, x: Array, H0: Array) -> Model:
        return Model.start(x)

    def apply(self, memory: Model, v: Array) -> Array:
        return memory.apply(v)

    def evaluate(self, state: QNState, objective: Objective, x: Array) -> Linearization:
        # Forward mode turns one infinite slope, as of √x at a bound of 0, into NaN in every column.
        inside = state.feasible.off_zero_bounds(x)
        return cast(SumOfSquares, objective).linearize(inside)._replace(x=x)

    def known_noise(self, state: QNState) -> Array:
        return jnp.sqrt(2 * state.point.f) * jnp.sqrt(state.memory.x_rounding)

    def value(self, state: QNState, trial: Linearization) -> Array:
        search = state.search
        own = (search.bracket.trials == 0) & ~search.restarting & ~state.is_in(Phase.START)
        # A column may well vanish at a bound, as the rate of a decay does when its size is 0.
        lands = jnp.any((state.feasible.active(trial.x) != 0) & (trial.x != state.point.x))
        return jnp.where(own & ~lands & state.memory.leads_astray(trial.matrix), jnp.inf, trial.f)

    def learn(self, state: QNState, trial: Linearization, step: Step) -> tuple[QNState, Step]:
        old, search = state.memory, state.search

        def updated() -> Model:
            model = old.update(step.pair, retried=search.bracket.trials > 0)
            # A check's step may be of any length, and says nothing against the radius.
            larger = jnp.maximum(old.radius, model.radius)
            return model._replace(radius=jnp.where(search.restarting, larger, model.radius))

        model = branch(step.reliable, updated, lambda: old)
        model = select(step.moved, model, Model.start(trial.x))
        pressed = state.feasible.binding(trial.x, trial.g) & (trial.g != 0)
        free = ~(pressed | state.fixed.entries(state.setup.layout))
        model = model.linearize(trial.x, trial.f, trial.g, trial.matrix, free)
        state = arrive(replace(state, memory=model), trial, step, minimum=model.at_minimum)

        own = survey(state, state.feasible.direction(trial.x, gradient(state), lambda _: model.d))
        restarting = ~((own.slope < 0) & (own.slope > -jnp.inf))

        def afresh() -> tuple[Direction, Array]:
            direction = steepest_descent(state)
            alpha = -2 * step.decrease / direction.slope
            return direction, jnp.where(
                step.moved & (alpha > 0), alpha, blind_trial(state, direction)
            )

        direction, alpha = branch(restarting, afresh, lambda: (own, jnp.ones_like(trial.f)))
        return replace(state, search=self.search_along(state, direction, alpha, restarting)), step

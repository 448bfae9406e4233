"""Descent with an L1 penalty. Within an orthant the penalty is linear, and its kinks are bounds.

So a step that crosses 0 ends there exactly, as in Andrew and Gao's orthant-wise method. After each
step, a variable at 0 turns to the side on which the rest of f falls.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import max_norm
from jaxqn._descent.stepper import QuasiNewton
from jaxqn._solver.assessment import Step
from jaxqn._solver.line_stepper import gradient
from jaxqn._solver.measures import in_norm
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.state import QNState, Teller


@dataclasses.dataclass(frozen=True)
class OrthantWise(QuasiNewton):
    @property
    def parts(self) -> tuple[Teller, ...]:
        return ()  # an evaluation depends on the orthant, so no host can drive it

    def evaluate(self, state: QNState, objective: Objective, x: Array) -> Point:
        return super().evaluate(state, objective.penalised(state.feasible), x)

    def propose(
        self, state: QNState, trial: Point, step: Step, updated: Array
    ) -> tuple[QNState, Array]:
        old: Any = state.feasible
        x, _, g, _ = state.point
        box = old.l1.orthant(x, smooth := g - old.l1.slopes)
        g = jnp.where(box.l1.signs == old.l1.signs, g, smooth + box.l1.slopes)
        state = replace(state, feasible=box, point=state.point._replace(g=g))
        projected = box.projected_gradient(x, gradient(state))
        size = in_norm(projected, max_norm(projected), state.setup.norm)
        state = replace(state, progress=state.progress._replace(grad_norm=size))
        return super().propose(state, trial, step, updated)

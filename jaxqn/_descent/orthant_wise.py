"""Descent with an L1 penalty. Within an orthant the penalty is linear, and its kinks are bounds.

So a step that crosses 0 ends there exactly, as in Andrew and Gao's orthant-wise method. After each
step, a variable at 0 turns to the side on which the rest of f falls.

A tiny penalty is reached by continuation, since it hardly steers x among the points that fit the
data equally well. Only `tell` sees the larger penalty: the state holds f and g as the user's.
"""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, dot, in_norm, max_norm, select, stop_gradient
from jaxqn._core.engine import xp
from jaxqn._core.status import Status
from jaxqn._descent.assessment import Move
from jaxqn._descent.quasi_newton import QuasiNewton
from jaxqn._descent.search import Search
from jaxqn._descent.stall import StallDetector
from jaxqn._descent.state import DescentState, Phase
from jaxqn._objectives.objective import Objective, Point
from jaxqn._solver.state import replace

# The first penalty is at least this share of the gradient, and each is this share of the last.
_FIRST, _NEXT = 1e-2, 0.25

# A stage is solved once the gradient is this share of its penalty. Stray nonzeros cost more to
# remove at each later stage: with 0.2, noisy wide lassos take up to four times the evaluations.
_SOLVED = 0.01


@dataclasses.dataclass(frozen=True)
class OrthantWise(QuasiNewton):
    convex: bool = False  # or else a larger penalty could push x into another basin

    def evaluate(self, state: DescentState, objective: Objective, x: Array) -> Point:
        return super().evaluate(state, objective.penalised(state.feasible), x)

    def tell(self, state: DescentState, trial: Any) -> tuple[DescentState, Array]:
        own: Any = state.feasible.l1
        surcharge = xp.where(state.nfev == 1, self._first_surcharge(state, trial), own.surcharge)
        raised = _charged(state, surcharge, own.weights + surcharge)
        raised, stalled = super().tell(raised, _charged_point(trial, surcharge * own.signs))

        x, _, g, _ = raised.point
        left = max_norm(divide(xp.where(raised.feasible.binding(x, g), 0, g), surcharge))
        solved = stalled | (raised.status == Status.CONVERGED.value) | (left <= _SOLVED)
        early = max_norm(surcharge) > 0
        state = _charged(raised, -surcharge, own.weights)
        kept = _Continuation(surcharge, state.phase, state.search, state.stall, state.status)
        stage = select(early & solved, _next_stage(state, surcharge), kept)
        box: Any = state.feasible
        state = replace(
            state,
            feasible=box._replace(l1=box.l1._replace(surcharge=stage.surcharge)),
            phase=stage.phase,
            search=stage.search,
            stall=stage.stall,
            status=stage.status,
            next_check=state.next_check + early.astype(state.next_check.dtype),
        )
        return state, stalled & ~early

    def _first_surcharge(self, state: DescentState, trial: Point) -> Array:
        l1: Any = state.feasible.l1
        weights = xp.where(self.convex | (trial.x == 0), l1.weights, 0)
        g = state.feasible.finite_gradient(trial.x, trial.g)
        factor = xp.minimum(_FIRST * max_norm(divide(g, weights)), 1 / state.setup.eps)
        return stop_gradient(xp.where(factor * _NEXT > 1, factor * weights, 0))

    def propose(
        self, state: DescentState, trial: Point, step: Move, updated: Array
    ) -> tuple[DescentState, Array]:
        old: Any = state.feasible
        x, _, g, _ = state.point
        box = old.l1.orthant(x, smooth := g - old.l1.slopes)
        g = xp.where(box.l1.signs == old.l1.signs, g, smooth + box.l1.slopes)
        state = replace(state, feasible=box, point=state.point._replace(g=g))
        projected = box.projected_gradient(x, state.gradient)
        size = in_norm(projected, max_norm(projected), state.setup.norm)
        state = replace(state, progress=state.progress._replace(grad_norm=size))
        return super().propose(state, trial, step, updated)


class _Continuation(NamedTuple):
    surcharge: Array
    phase: Array
    search: Search
    stall: StallDetector
    status: Array


def _next_stage(state: DescentState, surcharge: Array) -> _Continuation:
    """It starts at x, with H as it is."""
    l1: Any = state.feasible.l1
    lower = xp.where(_NEXT * surcharge > l1.weights, _NEXT * surcharge, 0)
    search = Search.at_point(state.point.x, restarting=state.search.restarting)
    status = xp.where(state.status == Status.CONVERGED.value, Status.RUNNING.value, state.status)
    return _Continuation(lower, xp.int32(Phase.START), search, state.stall.anew(), status)


def _charged(state: DescentState, change: Array, weights: Array) -> DescentState:
    """With these weights, which differ from its own by `change`."""
    box: Any = state.feasible
    point = _charged_point(state.point, change * box.l1.signs)
    return replace(state, feasible=box._replace(l1=box.l1._replace(weights=weights)), point=point)


def _charged_point(point: Point, slopes: Array) -> Point:
    return point._replace(f=point.f + dot(slopes, point.x), g=point.g + slopes)

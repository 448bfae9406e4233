"""What a solve begins from: a start, or one that has ended."""

from typing import Any, NamedTuple, cast

from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core import rounding
from jaxqn._core.arithmetic import max_norm, select, stop_gradient
from jaxqn._core.engine import xp
from jaxqn._core.fixed import Held, NothingFixed
from jaxqn._core.status import Status
from jaxqn._objectives.loss import Loss
from jaxqn._objectives.objective import Objective, Point
from jaxqn._objectives.rows import Duals, Rows
from jaxqn._solver import termination, weight
from jaxqn._solver.best import Best
from jaxqn._solver.progress import Progress
from jaxqn._solver.state import QNState, Setup, StoppingCriteria, replace


class Start(NamedTuple):
    """It is smaller than a state, which matters in a batch."""

    setup: Setup
    criteria: StoppingCriteria
    feasible: FeasibleSet
    x: Array
    H0: Array | None = None
    output: Any = None  # stands in for the objective's until the first evaluation
    fixed: Held = NothingFixed()
    loss: Loss | None = None
    max_step: Array | None = None
    may_level: Any = True  # as the objective says
    weight: Array | None = None
    noise: Array | None = None

    def state(self) -> QNState:
        setup, feasible = self.setup, self.feasible
        if self.weight is not None:
            feasible = weight.penalty_weighted(self.weight, feasible)
        x = setup.layout.round(feasible.project(self.x))
        feasible = feasible.l1.orthant(x, x) if feasible.l1 else feasible
        problem = setup, self.criteria, feasible, self.fixed, self.loss, self.weight, self.max_step
        shared = QNState(
            *problem,
            Point(x, xp.zeros((), x.dtype), xp.zeros_like(x), self.output),
            self.noise,
            Progress.start(x),
            Duals.unknown(setup.rows.size, x.dtype) if setup.rows else None,
            Best.unknown(x, setup.rows.size) if setup.rows else None,
            termination.initial_status(feasible),
            *[xp.int32(0)] * 4,
        )
        return setup.algorithm.start(shared, self.H0, self.may_level)


def moved(state: QNState, x: Array) -> QNState:
    """At another point, for a warm start."""
    l1, progress = state.feasible.l1, state.progress
    x = state.setup.layout.round((l1.whole() if l1 else state.feasible).project(x))
    return replace(
        state,
        point=state.point._replace(x=x),
        feasible=l1.orthant(x, x) if l1 else state.feasible,
        progress=progress._replace(x_norm_start=xp.maximum(progress.x_norm_start, max_norm(x))),
        best=state.best and state.best._replace(exchanged=xp.bool_(False)),
    )


def resumed(state: QNState, objective: Objective, more: StoppingCriteria, warm: Any) -> QNState:
    """Running again, exactly where its budget or its callback ended it.

    It keeps only x and H after a `warm` start, a change of the objective, or any other end.
    But a solve that has diverged stays so, since a new start there would pass for a minimum.
    """
    objective, x, feasible = stop_gradient((objective, state.point.x, state.feasible))
    here = objective.penalised(feasible)(x)
    same = xp.logical_not(warm) & _agrees(state, here)
    if state.duals:
        same &= state.duals.agree_with(cast(Rows, objective.rows(x)))
    paused, diverged = ~state.done, state.status == Status.DIVERGED.value
    for pause in (Status.MAX_ITER, Status.MAX_EVALS, Status.STOPPED):
        paused |= state.status == pause.value
    state = state.at_last(paused | diverged)
    x, f, g, (value, _) = point = state.point
    state = replace(
        state,
        criteria=state.criteria.extended(more.typed(state.setup), state.nit, state.nfev),
        point=point._replace(output=(value, here.output[1])),
        noise=objective.noise(f) if objective.is_differenced else None,
        status=termination.initial_status(state.feasible),
    )
    afresh = replace(
        state,
        point=type(point)(x, xp.zeros_like(f), xp.zeros_like(g), state.point.output),
        progress=state.progress.anew(),
        best=state.best and Best.unknown(x, state.best.iterate.duals.multipliers.size),
    )
    afresh = state.setup.algorithm.restarted(afresh, keeps_hessian=state.nit > 0)
    status = xp.where(diverged, Status.DIVERGED.value, termination.within_budget(state))
    return select(same & (paused | diverged), replace(state, status=status), afresh)


def _agrees(state: QNState, point: Point) -> Array:
    """Whether `point`, a new evaluation at x, is the state's own to within rounding."""
    eps, old = state.setup.eps, state.point
    g, g_old = (state.feasible.finite_gradient(x, g) for x, _, g, _ in (point, old))
    same_value = xp.abs(point.f.astype(old.f.dtype) - old.f) <= rounding.value_noise(old.f, eps)
    if state.noise is not None:  # new differences take other steps
        return same_value
    return same_value & (max_norm(g - g_old) <= eps**0.5 * max_norm(g_old))

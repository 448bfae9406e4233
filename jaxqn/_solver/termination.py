"""When a solve ends, and with which status."""

from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core import rounding
from jaxqn._core.engine import engine, xp
from jaxqn._core.status import Status
from jaxqn._solver.state import QNState

# In roundings of a variable. Steps of up to half as many are taken for a stall.
_LEAST_ROOM = 8.0


def first_that_holds(*cases: tuple[Array | bool, Status]) -> Array:
    if engine.is_numpy:
        return xp.int32(next((outcome for holds, outcome in cases if holds), Status.RUNNING))
    status = xp.int32(Status.RUNNING.value)
    for holds, outcome in reversed(cases):
        status = xp.where(holds, outcome.value, status)
    return status


def initial_status(feasible: FeasibleSet) -> Array:
    return first_that_holds((feasible.is_empty(), Status.INVALID_BOUNDS))


def is_unbounded(state: QNState) -> Array:
    f, eps = state.point.f, state.setup.eps
    overflowing = f < -eps * float(xp.finfo(f.dtype).max)
    return _sunk(state) & (has_grown(state, rounding.far(eps)) | overflowing)


def is_cramped(state: QNState) -> Array:
    """Whether `max_step` leaves some variable too little room to step or probe in."""
    x, _, g, _ = state.point
    held = state.feasible.binding(x, g) | state.fixed.entries(state.setup.layout)
    least = _LEAST_ROOM * state.setup.layout.precisions * xp.where(held, 0, x)
    return xp.asarray(state.max_alpha(least) < 1)


def is_plunging(state: QNState) -> Array:
    """Whether f has sunk far below 0 and below its start, while x has grown by half its digits."""
    return _sunk(state) & has_grown(state, state.setup.eps**-0.5)


def _sunk(state: QNState) -> Array:
    return state.point.f < xp.minimum(0, 2 * state.progress.f_start)


def has_grown(state: QNState, factor: float) -> Array:
    return state.progress.x_norm > factor * xp.maximum(state.progress.x_norm_start, 1)


def within_budget(state: QNState) -> Array:
    """The status, ending a solve that is running with no budget left."""
    spent = first_that_holds(
        ((state.nit >= state.criteria.max_iter) & ~state.is_probing, Status.MAX_ITER),
        (state.nfev >= state.criteria.max_evals, Status.MAX_EVALS),
    )
    return xp.where(state.done, state.status, spent)

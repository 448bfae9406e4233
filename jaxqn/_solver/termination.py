"""When a solve ends, and with which status."""

import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arithmetic import max_norm
from jaxqn._core.status import Status
from jaxqn._solver import rounding
from jaxqn._solver.state import Phase, QNState


def _first_that_holds(*cases: tuple[Array | bool, Status]) -> Array:
    status = jnp.int32(Status.RUNNING.value)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, outcome.value, status)
    return status


def initial_status(feasible: FeasibleSet) -> Array:
    return _first_that_holds((feasible.is_empty(), Status.INVALID_BOUNDS))


def after_step(
    state: QNState,
    decrease: Array,
    length: Array,
    finite: Array,
    minimum: Array | bool = False,
    stopped: Array | bool = False,
) -> Array:
    """The status at the start, or after a step of this `decrease` and relative `length`.

    The stepper tells whether x and g are `finite`, whether it has proof of a `minimum`, and
    whether its method has `stopped`.
    """
    criteria, progress, f, eps = state.criteria, state.progress, state.point.f, state.setup.eps
    starting = state.is_in(Phase.START)
    converged = minimum if criteria.gtol is None else progress.grad_norm <= criteria.gtol
    if criteria.ftol is not None:
        converged |= ~starting & (decrease <= criteria.ftol * jnp.abs(f))
    if criteria.xtol is not None:
        converged |= ~starting & (length <= criteria.xtol)
    finite &= jnp.isfinite(f)
    if state.setup.least_f:
        finite &= (progress.f_start == 0) | (progress.f_start > state.setup.least_f)
    overflowing = f < -eps * float(jnp.finfo(f.dtype).max)
    return _first_that_holds(
        (starting & ~finite, Status.NON_FINITE),
        (converged, Status.CONVERGED),
        (_sunk(state) & (_grown(state, rounding.far(eps)) | overflowing), Status.UNBOUNDED),
        (stopped, Status.METHOD_STOPPED),
    )


def after_stall(state: QNState, minimum: Array) -> Array:
    """The status of a solve that can get no further, at a `minimum` or not."""
    x, f, g, _ = state.point
    # Down an endless valley x runs out of digits first. There gᵢxᵢ is of the order of the
    # whole fall, where at a minimum it is a rounding error of it.
    free = jnp.where(state.feasible.binding(x, g), 0, g)
    falling = 100 * max_norm(free * x) > state.progress.f_start - f
    return _first_that_holds(
        (_sunk(state) & _grown(state, state.setup.eps**-0.5) & falling, Status.UNBOUNDED),
        (minimum, Status.CONVERGED if state.criteria.gtol is None else Status.PRECISION_LIMIT),
        (True, Status.LINE_SEARCH_FAILED),
    )


def _sunk(state: QNState) -> Array:
    return state.point.f < jnp.minimum(0, 2 * state.progress.f_start)


def _grown(state: QNState, factor: float) -> Array:
    return state.progress.x_norm > factor * jnp.maximum(state.progress.x_norm_start, 1)


def within_budget(state: QNState) -> Array:
    """The status, ending a solve that is running with no budget left."""
    spent = _first_that_holds(
        ((state.nit >= state.criteria.max_iter) & ~state.is_in(Phase.CHECK), Status.MAX_ITER),
        (state.nfev >= state.criteria.max_evals, Status.MAX_EVALS),
    )
    return jnp.where(state.done, state.status, spent)

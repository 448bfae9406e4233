"""When a solve ends, and with which status."""

import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arithmetic import max_norm
from jaxqn._core.status import Status
from jaxqn._solver import rounding
from jaxqn._solver.state import Phase, QNState

# In roundings of a variable. Steps of up to half as many are taken for a stall.
_LEAST_ROOM = 8.0


def first_that_holds(*cases: tuple[Array | bool, Status]) -> Array:
    status = jnp.int32(Status.RUNNING.value)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, outcome.value, status)
    return status


def initial_status(feasible: FeasibleSet) -> Array:
    return first_that_holds((feasible.is_empty(), Status.INVALID_BOUNDS))


def at_start(state: QNState, finite: Array, minimum: Array | bool) -> Array:
    """The stepper tells whether x and g are `finite`, and whether it has proof of a `minimum`."""
    finite &= jnp.isfinite(state.point.f)
    if least := state.setup.least_f:
        finite &= (state.progress.f_start == 0) | (state.progress.f_start > least)
    converged = _is_stationary(state, minimum)
    return first_that_holds((~finite, Status.NON_FINITE), (converged, Status.CONVERGED))


def after_step(
    state: QNState,
    decrease: Array,
    length: Array,
    minimum: Array | bool,
    stopped: Array | bool = False,
) -> Array:
    """After a step of this `decrease` and relative `length`, at which the method has `stopped`."""
    criteria, f = state.criteria, state.point.f
    converged = _is_stationary(state, minimum)
    if state.max_step is not None:
        decrease, length = (jnp.where(state.capped, jnp.inf, a) for a in (decrease, length))
    if criteria.ftol is not None:
        converged |= decrease <= criteria.ftol * jnp.abs(f)
    if criteria.xtol is not None:
        converged |= length <= criteria.xtol
    return first_that_holds(
        (converged, Status.CONVERGED),
        (is_unbounded(state), Status.UNBOUNDED),
        (stopped, Status.METHOD_STOPPED),
    )


def is_unbounded(state: QNState) -> Array:
    f, eps = state.point.f, state.setup.eps
    overflowing = f < -eps * float(jnp.finfo(f.dtype).max)
    return _sunk(state) & (has_grown(state, rounding.far(eps)) | overflowing)


def _is_stationary(state: QNState, minimum: Array | bool) -> Array | bool:
    gtol = state.gtol
    return minimum if gtol is None else state.progress.grad_norm <= gtol


def after_stall(state: QNState, minimum: Array) -> Array:
    """The status of a solve that can get no further, at a `minimum` or not."""
    x, f, g, _ = state.point
    # If f is unbounded along a valley, rounding of x stalls the run first. There gᵢxᵢ is of the
    # order of f₀ − f, while at a minimum it is a rounding error of that.
    free = jnp.where(state.feasible.binding(x, g), 0, g)
    falling = 100 * max_norm(free * x) > state.progress.f_start - f
    if state.max_step is not None:
        minimum &= ~is_cramped(state)
    return first_that_holds(
        (is_plunging(state) & falling, Status.UNBOUNDED),
        (minimum, Status.CONVERGED if state.criteria.gtol is None else Status.PRECISION_LIMIT),
        (True, Status.LINE_SEARCH_FAILED),
    )


def is_cramped(state: QNState) -> Array:
    """Whether `max_step` leaves some variable too little room to step or probe in."""
    x, _, g, _ = state.point
    held = state.feasible.binding(x, g) | state.fixed.entries(state.setup.layout)
    least = _LEAST_ROOM * state.setup.layout.precisions * jnp.where(held, 0, x)
    return jnp.asarray(state.max_alpha(least) < 1)


def is_plunging(state: QNState) -> Array:
    """Whether f has sunk far below 0 and below its start, while x has grown by half its digits."""
    return _sunk(state) & has_grown(state, state.setup.eps**-0.5)


def _sunk(state: QNState) -> Array:
    return state.point.f < jnp.minimum(0, 2 * state.progress.f_start)


def has_grown(state: QNState, factor: float) -> Array:
    return state.progress.x_norm > factor * jnp.maximum(state.progress.x_norm_start, 1)


def within_budget(state: QNState) -> Array:
    """The status, ending a solve that is running with no budget left."""
    spent = first_that_holds(
        ((state.nit >= state.criteria.max_iter) & ~state.is_in(Phase.CHECK), Status.MAX_ITER),
        (state.nfev >= state.criteria.max_evals, Status.MAX_EVALS),
    )
    return jnp.where(state.done, state.status, spent)

"""With which status a descent ends."""

from jax import Array

from jaxqn._core.arithmetic import max_norm
from jaxqn._core.engine import xp
from jaxqn._core.status import Status
from jaxqn._descent.state import DescentState
from jaxqn._solver.termination import first_that_holds, is_cramped, is_plunging, is_unbounded


def at_start(state: DescentState, finite: Array, minimum: Array | bool) -> Array:
    """The stepper tells whether x and g are `finite`, and whether it has proof of a `minimum`."""
    finite &= xp.isfinite(state.point.f)
    if state.setup.returns.kind == "residuals":  # squares that underflow would pass for a true 0
        least = float(xp.finfo(state.point.x.dtype).tiny) / state.setup.eps
        finite &= (state.progress.f_start == 0) | (state.progress.f_start > least)
    converged = _is_stationary(state, minimum)
    return first_that_holds((~finite, Status.NON_FINITE), (converged, Status.CONVERGED))


def after_step(
    state: DescentState,
    decrease: Array,
    length: Array,
    minimum: Array | bool,
    stopped: Array | bool = False,
) -> Array:
    """After a step of this `decrease` and relative `length`, at which the method has `stopped`."""
    criteria, f = state.criteria, state.point.f
    converged = _is_stationary(state, minimum)
    if state.max_step is not None:
        decrease, length = (xp.where(state.capped, xp.inf, a) for a in (decrease, length))
    if criteria.ftol is not None:
        converged |= decrease <= criteria.ftol * xp.abs(f)
    if criteria.xtol is not None:
        converged |= length <= criteria.xtol
    return first_that_holds(
        (converged, Status.CONVERGED),
        (is_unbounded(state), Status.UNBOUNDED),
        (stopped, Status.METHOD_STOPPED),
    )


def _is_stationary(state: DescentState, minimum: Array | bool) -> Array | bool:
    gtol = state.gtol
    return minimum if gtol is None else state.progress.grad_norm <= gtol


def after_stall(state: DescentState, minimum: Array) -> Array:
    """The status of a solve that can get no further, at a `minimum` or not."""
    x, f, g, _ = state.point
    # If f is unbounded along a valley, rounding of x stalls the run first. There gᵢxᵢ is of the
    # order of f₀ − f, while at a minimum it is a rounding error of that.
    free = xp.where(state.feasible.binding(x, g), 0, g)
    falling = 100 * max_norm(free * x) > state.progress.f_start - f
    if state.max_step is not None:
        minimum &= ~is_cramped(state)
    return first_that_holds(
        (is_plunging(state) & falling, Status.UNBOUNDED),
        (minimum, state.at_rounding),
        (True, Status.LINE_SEARCH_FAILED),
    )

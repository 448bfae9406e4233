"""When a solve ends, and with which status."""

import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core.status import Status
from jaxqn._solver import gauss_newton, rounding
from jaxqn._solver.measuring import Measures
from jaxqn._solver.stall import StepInfo
from jaxqn._solver.state import QNState

# A check that fails is made again, with the noise measured, until this many have led nowhere.
_FRUITLESS_CHECKS = 3


def _first_that_holds(*cases: tuple[Array | bool, Status]) -> Array:
    status = jnp.int32(Status.RUNNING.value)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, outcome.value, status)
    return status


def initial_status(feasible: FeasibleSet) -> Array:
    return _first_that_holds((feasible.is_empty(), Status.INVALID_BOUNDS))


def check_termination(
    state: QNState, step: StepInfo, measures: Measures, method_stopped: Array
) -> Array:
    """The status after a search has ended."""
    criteria, convergence, f = state.criteria, state.convergence, state.point.f
    check, eps = state.check, state.setup.eps
    if check is None:
        return state.status
    last_word = check.passed | (check.fruitless + 1 >= _FRUITLESS_CHECKS)
    stuck = step.stalled & check.stands(f) & last_word
    minimum = stuck & check.passed
    unbounded = _unbounded(state, stuck, check.sensitivity)

    if criteria.gtol is None:
        converged = (minimum & ~unbounded) | gauss_newton.proves_minimum(state)
    else:
        converged = convergence.grad_norm <= criteria.gtol
    if criteria.ftol is not None:
        converged |= step.moved & (step.decrease <= criteria.ftol * jnp.abs(f))
    if criteria.xtol is not None:
        converged |= step.moved & (step.relative_length <= criteria.xtol)

    # At the start d and s are 0, so these sums are 0 unless g or x holds a NaN or inf.
    finite = jnp.isfinite(f) & jnp.isfinite(measures.slope + measures.pair.ss)
    if state.loss:  # squares that underflow would pass for a perfect fit
        finite &= (f == 0) | (f > float(jnp.finfo(f.dtype).tiny) / eps)
    return _first_that_holds(
        (state.phase.starting & ~finite, Status.NON_FINITE),
        (converged, Status.CONVERGED),
        (unbounded, Status.UNBOUNDED),
        (minimum, Status.PRECISION_LIMIT),
        (stuck, Status.LINE_SEARCH_FAILED),
        (method_stopped, Status.METHOD_STOPPED),
    )


def after_check(state: QNState, nothing_to_try: Array) -> Array:
    """The status when a check has ended. As a rule the search along its step comes first."""
    success = Status.CONVERGED if state.criteria.gtol is None else Status.PRECISION_LIMIT
    return jnp.where(nothing_to_try, success.value, state.status)


def _unbounded(state: QNState, stuck: Array, sensitivity: Array) -> Array:
    """f has sunk well below zero, and x or f has run out of range while it was still falling."""
    convergence, f, eps = state.convergence, state.point.f, state.setup.eps
    growth = convergence.x_norm / jnp.maximum(convergence.x_norm_start, 1)
    overflowing = f < -eps * float(jnp.finfo(f.dtype).max)
    # Down an endless valley x runs out of digits first. There gᵢxᵢ is of the order of the
    # whole fall, where at a minimum it is a rounding error of it.
    falling = 100 * sensitivity > convergence.f_start - f
    out_of_digits = stuck & (growth > eps**-0.5) & falling
    sunk = f < jnp.minimum(0, 2 * convergence.f_start)
    return sunk & ((growth > rounding.far(eps)) | overflowing | out_of_digits)


def within_budget(state: QNState) -> Array:
    """The status, ending a solve that is running with no budget left."""
    spent = _first_that_holds(
        ((state.nit >= state.criteria.max_iter) & ~state.checking, Status.MAX_ITER),
        (state.nfev >= state.criteria.max_evals, Status.MAX_EVALS),
    )
    return jnp.where(state.done, state.status, spent)

"""When a solve ends, and with which status."""

import jax.numpy as jnp
from jax import Array

from jaxqn._core.status import Status
from jaxqn._solver.measuring import Measures
from jaxqn._solver.progress import Review
from jaxqn._solver.state import QNState


def first_that_holds(*cases: tuple[Array | bool, Status]) -> Array:
    status = jnp.int32(Status.RUNNING.value)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, outcome.value, status)
    return status


def verdict(state: QNState, review: Review, measures: Measures, gave_up: Array) -> Array:
    """The status after a search has ended."""
    limits, watch = state.limits, review.watch
    stuck = review.stalled & watch.probed
    unbounded = _unbounded(review, stuck, state.setup.eps)

    if limits.gtol is None:
        converged = (watch.grad_norm == 0) | (stuck & watch.smooth & ~unbounded)
    else:
        converged = watch.grad_norm <= limits.gtol
    if limits.ftol is not None:
        converged |= review.moved & (review.gain <= limits.ftol * jnp.abs(review.f))
    if limits.xtol is not None:
        converged |= review.moved & (review.length <= limits.xtol)

    # At the start d and s are 0, so these sums are 0 unless g or x holds a NaN or inf.
    finite = jnp.isfinite(review.f) & jnp.isfinite(measures.slope + measures.pair.ss)
    return first_that_holds(
        (state.course.opening & ~finite, Status.NON_FINITE),
        (converged, Status.CONVERGED),
        (unbounded, Status.UNBOUNDED),
        (stuck & watch.smooth, Status.PRECISION_LIMIT),
        (stuck, Status.LINE_SEARCH_FAILED),
        (gave_up, Status.METHOD_STOPPED),
    )


def _unbounded(review: Review, stuck: Array, eps: float) -> Array:
    """f has sunk well below zero, and x or f has run out of range while it was still falling."""
    watch, f = review.watch, review.f
    growth = watch.size / jnp.maximum(watch.size_start, 1)
    overflowing = f < -eps * float(jnp.finfo(f.dtype).max)
    # Down an endless valley x runs out of digits first. There ‖g‖‖x‖ is of the order of the
    # whole fall, where at a minimum it is a rounding error of it.
    falling = 100 * watch.grad_norm * watch.size > watch.f_start - f
    out_of_digits = stuck & (growth > eps**-0.5) & falling
    sunk = f < jnp.minimum(0, 2 * watch.f_start)
    return sunk & ((growth > far(eps)) | overflowing | out_of_digits)


def far(eps: float) -> float:
    """A growth of x that counts as having run off. Its square still fits in the dtype."""
    return max(eps**-2, 1e13)


def within_budget(state: QNState) -> Array:
    """The status, ending a solve that is running with no budget left."""
    spent = first_that_holds(
        (state.nit >= state.limits.max_iter, Status.MAX_ITER),
        (state.nfev >= state.limits.max_evals, Status.MAX_EVALS),
    )
    return jnp.where(state.done, state.status, spent)

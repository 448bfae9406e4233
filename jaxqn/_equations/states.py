"""What a solve of equations reads from the driver's state, and writes to it."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._core.status import Status
from jaxqn._equations.system import conjugated
from jaxqn._solver.objective import Point
from jaxqn._solver.state import QNState
from jaxqn._solver.termination import first_that_holds


def residuals(state: QNState) -> Array:
    return conjugated(state.setup.layout, state.point.g)


def success(state: QNState) -> Status:
    """At a root to rounding, which has not met any tolerance."""
    return Status.CONVERGED if state.criteria.gtol is None else Status.PRECISION_LIMIT


def charged(state: QNState, evaluations: Array | int) -> QNState:
    return replace(state, nfev=jnp.minimum(state.nfev + evaluations, state.criteria.max_evals))


def moved(state: QNState, point: Point) -> QNState:
    """At this point, and ended if that meets the tolerance."""
    tol: Any = state.criteria.gtol
    progress = state.progress._replace(grad_norm=point.f, alpha=jnp.ones_like(point.f))
    status = first_that_holds((tol is not None and point.f <= tol, Status.CONVERGED))
    return replace(state, point=point, progress=progress, status=status)


def stepped(state: QNState, point: Point) -> QNState:
    return moved(replace(state, nit=state.nit + 1), point)

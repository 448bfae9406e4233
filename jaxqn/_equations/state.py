"""The state of a solve of equations."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxqn._core.engine import xp
from jaxqn._core.layout import PyTree
from jaxqn._core.status import Status
from jaxqn._equations.search import RootSearch
from jaxqn._objectives.system import Residuals
from jaxqn._solver.state import QNState, replace
from jaxqn._solver.termination import first_that_holds


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class RootState(QNState):
    search: RootSearch
    pending: Array  # the step to the trial
    starting: Array

    def _gradient(self) -> PyTree:
        return self.setup.layout.unflatten(self.point.r)

    def charged(self, evaluations: Array | int) -> "RootState":
        return replace(self, nfev=xp.minimum(self.nfev + evaluations, self.criteria.max_evals))

    def moved(self, point: Residuals) -> "RootState":
        """At this point, and ended if that meets the tolerance."""
        tol: Any = self.criteria.gtol
        progress = self.progress._replace(grad_norm=point.f, alpha=xp.ones_like(point.f))
        status = first_that_holds((tol is not None and point.f <= tol, Status.CONVERGED))
        return replace(self, point=point, progress=progress, status=status)

    def stepped(self, point: Residuals) -> "RootState":
        return replace(self, nit=self.nit + 1).moved(point)

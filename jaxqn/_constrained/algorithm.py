"""What an algorithm for constraints supplies, whatever its steps."""

from typing import Any

import jax
import numpy as np

from jaxqn._constrained import covariance
from jaxqn._constrained.conditions import KKTConditions
from jaxqn._core import naming
from jaxqn._core.status import Status
from jaxqn._implicit.covariance import Errors
from jaxqn._implicit.rule import Answer
from jaxqn._solver.algorithm import Algorithm, Outcome, Request, infinite_slope


class ConstrainedAlgorithm(Algorithm):
    def conditions(self, answer: Answer) -> KKTConditions:
        return KKTConditions(answer)

    def covariance(self, state: Any, objective: Any, request: Request) -> Errors:
        return covariance.of(state, objective, request)

    def message(self, outcome: Outcome) -> str:
        status, (path, index, size) = outcome.status, naming.largest_entry(outcome.violations)
        which, within = path[0].idx if path else 0, f"{jax.tree_util.keystr(path[1:])}{index}"
        worst = f"constraint {which}{within and ' at '}{within}, which is off by {size:.3g}"
        if status == Status.INFEASIBLE:
            return f"{status.message} The worst is {worst}."
        if status == Status.NON_FINITE and not np.isfinite(size):
            return f"{status.message} Look at {worst}."
        if status == Status.NON_FINITE and np.isfinite(outcome.fun):
            return infinite_slope(outcome, "the function") or infinite_slope(
                outcome, "a constraint", "x"
            )
        return super().message(outcome)

    def summary(self, outcome: Outcome) -> str:
        """The constraints hold the gradient back."""
        violation = naming.largest_entry(outcome.violations)[2]
        return f"fun = {outcome.fun:.8g}, violation = {violation:.2g}"

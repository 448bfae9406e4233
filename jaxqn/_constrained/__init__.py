"""General constraints: SQP for small and medium problems, an augmented Lagrangian for large."""

from jaxqn._constrained.augmented import AugmentedLagrangian, Penalised
from jaxqn._constrained.course import FactoredInverse
from jaxqn._constrained.inner import Inner
from jaxqn._constrained.program import Constrained, Evaluation, constrained
from jaxqn._constrained.sqp import SQP

__all__ = [
    "SQP",
    "AugmentedLagrangian",
    "Constrained",
    "Evaluation",
    "FactoredInverse",
    "Inner",
    "Penalised",
    "constrained",
]

"""The augmented Lagrangian method, for constrained problems of any size."""

from jaxqn._augmented.algorithm import AugmentedLagrangian
from jaxqn._augmented.inner import Inner

__all__ = ["AugmentedLagrangian", "Inner"]

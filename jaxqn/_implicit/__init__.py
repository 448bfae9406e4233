"""What follows from the Hessian at the answer: derivatives of a solve, and the covariance."""

from jaxqn._implicit import constrained, covariance, roots
from jaxqn._implicit.nan_tangents import without_derivative
from jaxqn._implicit.options import Implicit
from jaxqn._implicit.rule import differentiable

__all__ = ["Implicit", "constrained", "covariance", "differentiable", "roots", "without_derivative"]

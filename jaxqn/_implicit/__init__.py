"""Derivatives of a solve, by the implicit function theorem. They know no method."""

from jaxqn._implicit.nan_tangents import without_derivative
from jaxqn._implicit.options import Implicit
from jaxqn._implicit.rule import differentiable

__all__ = ["Implicit", "differentiable", "without_derivative"]

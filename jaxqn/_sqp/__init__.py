"""Sequential quadratic programming, for constrained problems whose matrices can be dense."""

from jaxqn._sqp.algorithm import SQP

__all__ = ["SQP"]

"""A primal-dual interior-point method, for constraints whose Jacobian is sparse."""

from jaxqn._interior.algorithm import InteriorPoint

__all__ = ["InteriorPoint"]

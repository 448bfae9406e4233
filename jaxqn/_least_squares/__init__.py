"""Least squares: algorithms whose evaluations come with a Jacobian."""

from jaxqn._least_squares.algorithm import LeastSquares
from jaxqn._least_squares.factored import FactoredLeastSquares
from jaxqn._least_squares.large import LargeLeastSquares

__all__ = ["FactoredLeastSquares", "LargeLeastSquares", "LeastSquares"]

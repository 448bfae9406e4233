"""Least squares: the class of problem whose evaluations come with a Jacobian."""

from jaxqn._least_squares.residuals import Linearization, SumOfSquares, sum_of_squares
from jaxqn._least_squares.stepper import LeastSquares

__all__ = ["LeastSquares", "Linearization", "SumOfSquares", "sum_of_squares"]

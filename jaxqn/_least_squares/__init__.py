"""Least squares: the class of problem whose evaluations come with a Jacobian."""

from jaxqn._least_squares.large import LargeLeastSquares
from jaxqn._least_squares.residuals import Linearization, SumOfSquares, sum_of_squares
from jaxqn._least_squares.scatter import Sandwich, Scatter
from jaxqn._least_squares.stepper import Fit, LeastSquares

__all__ = [
    "Fit",
    "LargeLeastSquares",
    "LeastSquares",
    "Linearization",
    "Sandwich",
    "Scatter",
    "SumOfSquares",
    "sum_of_squares",
]

"""Solving with a Hessian in scaled variables, in which its diagonal is about 1.

A direction is weak if its curvature there is so small that rounding could explain it.
"""

from jaxqn._linalg.direct import Direct, Spectrum
from jaxqn._linalg.inverse import Inverse, Map, iteration_budget, weak_curvature
from jaxqn._linalg.iterative import Iterative, Preconditioner

__all__ = [
    "Direct",
    "Inverse",
    "Iterative",
    "Map",
    "Preconditioner",
    "Spectrum",
    "iteration_budget",
    "weak_curvature",
]

"""Smooth minimisation: the class of problem whose steps come from a quasi-Newton `Method`."""

from jaxqn._descent.orthant_wise import OrthantWise
from jaxqn._descent.quasi_newton import QuasiNewton
from jaxqn._descent.relative import RelativeQuasiNewton

__all__ = ["OrthantWise", "QuasiNewton", "RelativeQuasiNewton"]

"""Smooth minimisation: the class of problem whose steps come from a quasi-Newton `Method`."""

from jaxqn._descent.orthant_wise import OrthantWise
from jaxqn._descent.relative import RelativeQuasiNewton
from jaxqn._descent.stepper import QuasiNewton

__all__ = ["OrthantWise", "QuasiNewton", "RelativeQuasiNewton"]

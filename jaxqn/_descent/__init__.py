"""Smooth minimisation: the class of problem whose steps come from a quasi-Newton `Method`."""

from jaxqn._descent.stepper import QuasiNewton

__all__ = ["QuasiNewton"]

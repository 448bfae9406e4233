"""Equations and fixed points: the class of problem that ends only where the residuals are 0."""

from jaxqn._equations.dense import Dense
from jaxqn._equations.krylov import Krylov
from jaxqn._equations.stepper import Equations
from jaxqn._equations.system import System, system_of

__all__ = ["Dense", "Equations", "Krylov", "System", "system_of"]

"""Equations and fixed points: the class of problem that ends only where the residuals are 0."""

from jaxqn._equations.algorithm import Equations
from jaxqn._equations.dense import Dense
from jaxqn._equations.krylov import Krylov
from jaxqn._equations.sparse import Sparse

__all__ = ["Dense", "Equations", "Krylov", "Sparse"]

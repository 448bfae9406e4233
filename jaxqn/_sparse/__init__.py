"""A Jacobian or a KKT matrix that is stored: its pattern, colours, entries and factors."""

from jaxqn._sparse.coloured import Coloured
from jaxqn._sparse.full import Full
from jaxqn._sparse.lagrangian import Lagrangian
from jaxqn._sparse.structure import Structure
from jaxqn._sparse.symmetric import Symmetric

Jacobian = Coloured | Full

__all__ = ["Coloured", "Full", "Jacobian", "Lagrangian", "Structure", "Symmetric"]

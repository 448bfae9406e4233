"""A Jacobian that is stored: its pattern, its colours, its entries and its factors."""

from jaxqn._sparse.coloured import Coloured
from jaxqn._sparse.full import Full
from jaxqn._sparse.structure import Structure

Jacobian = Coloured | Full

__all__ = ["Coloured", "Full", "Jacobian", "Structure"]

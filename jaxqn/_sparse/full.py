"""A dense Jacobian, with the functions that a `Coloured` one has."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import epsilon, matmul
from jaxqn._core.engine import xp
from jaxqn._linalg import Map
from jaxqn._linalg.factors import lu_factor, lu_solve, triangular_factor


class Full(NamedTuple):
    matrix: Array

    def mapped(self, function: Callable[[Array, Array, Array], Array], u: Array, v: Array) -> Any:
        return Full(function(self.matrix, u[:, None], v[None]))

    def scaled(self, rows: Array, columns: Array) -> "Full":
        return Full(xp.where(columns[None] != 0, rows[:, None] * self.matrix * columns[None], 0))

    def absolute(self) -> "Full":
        return Full(abs(self.matrix))

    def times(self, v: Array) -> Array:
        return matmul(self.matrix, v)

    def combination(self, u: Array) -> Array:
        return matmul(u, self.matrix)

    def column_maxima(self) -> Array:
        return xp.max(self.matrix, axis=0)

    def column_norms(self) -> Array:
        return xp.sqrt(xp.sum(self.matrix**2, axis=0))

    def triangular_factor(self) -> Array:
        return triangular_factor(self.matrix.T, in_kernel=False)

    def inverse(self) -> tuple[Map, Map]:
        """A pivot of 0 becomes one of rounding's size, as in inverse iteration."""
        lu, pivots = lu_factor(self.matrix)
        least = epsilon(lu) * self.absolute().column_maxima()
        lu = lu + xp.diag(xp.where(xp.diagonal(lu) == 0, xp.where(least > 0, least, 1), 0))
        return lambda b: lu_solve((lu, pivots), b), lambda c: lu_solve((lu, pivots), c, trans=1)

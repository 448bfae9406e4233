"""A sparse symmetric matrix, as its diagonal and the entries below that."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxqn._core.arithmetic import combined_at
from jaxqn._core.control import each
from jaxqn._core.engine import xp
from jaxqn._sparse.pattern import constant


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Symmetric:
    diagonal: Array
    below: Array
    structure: Any = dataclasses.field(metadata={"static": True})  # with their `places`

    def with_diagonal(self, diagonal: Array) -> "Symmetric":
        return Symmetric(diagonal, self.below, self.structure)

    def absolute(self) -> "Symmetric":
        return Symmetric(abs(self.diagonal), abs(self.below), self.structure)

    def scaled(self, scale: Array) -> "Symmetric":
        """SKS."""
        i, j = map(constant, self.structure.places)
        below = scale[i] * self.below * scale[j]
        return Symmetric(scale * self.diagonal * scale, below, self.structure)

    def times(self, v: Array) -> Array:
        return self.diagonal * v + self._by_row("add", v)

    def times_columns(self, V: Array) -> Array:
        """One by one, since all at once would take the entries' memory for each."""
        return each(self.times, V.T).T

    def largest(self, v: Array) -> Array:
        """In each row, the largest |Kᵢⱼ|·vⱼ off the diagonal."""
        return self.absolute()._by_row("max", v)

    def _by_row(self, how: str, v: Array) -> Array:
        i, j = map(constant, self.structure.places)
        terms = xp.concatenate([self.below * v[j], self.below * v[i]])
        return combined_at(how, v.size, xp.concatenate([i, j]), terms)

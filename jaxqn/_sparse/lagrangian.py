"""The pattern of the KKT matrix K = [[W, Aᵀ], [A, 0]], for the rows' Jacobian A and the Hessian W
of the Lagrangian. If W is dense, K holds only a diagonal in its place.
"""

import dataclasses
import functools

import numpy as np
from jax import Array

from jaxqn._core.arithmetic import combined_at
from jaxqn._core.engine import xp
from jaxqn._linalg import Map
from jaxqn._sparse import ldl
from jaxqn._sparse.coloured import Coloured
from jaxqn._sparse.pattern import constant
from jaxqn._sparse.structure import Structure
from jaxqn._sparse.symmetric import Symmetric

# A factor may take the first number of operations for each entry of K, which admits plane grids, or
# else the second in all, about a second.
_PER_ENTRY, _ANYWAY = 3000, 3 * 10**9


@dataclasses.dataclass(frozen=True)
class Lagrangian:
    """It is part of the key of a compiled solve."""

    rows: Structure
    hessian: Structure | None

    @classmethod
    @functools.lru_cache(maxsize=4)
    def of(cls, rows: Structure, hessian: Structure | None) -> "Lagrangian":
        """The one whose order has been worked out."""
        return cls(rows, hessian)

    @functools.cached_property
    def _of_hessian(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, the column and the place among the products, of each entry of its lower half."""
        i, j, places = self.hessian.pattern.entries if self.hessian else np.zeros((3, 0), int)
        return i[i >= j], j[i >= j], places[i >= j]

    @functools.cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry below the diagonal: first W's, and then A's."""
        (i, j, _), A = self._of_hessian, self.rows.pattern
        pairs = (i[i > j], A.n + A.entries[0]), (j[i > j], A.entries[1])
        return np.append(*pairs[0]).astype(np.int32), np.append(*pairs[1]).astype(np.int32)

    @functools.cached_property
    def plan(self) -> ldl.Band | ldl.General | ldl.Bordered:
        A = self.rows.pattern
        return ldl.cheapest(A.n, A.n + A.m, *self.places)

    @property
    def is_affordable(self) -> bool:
        return self.plan.operations <= max(_PER_ENTRY * self.places[0].size, _ANYWAY)

    def __str__(self) -> str:
        hessian = f"{self.hessian.pattern.count} colours" if self.hessian else "products"
        return f"{self.plan.name}, with the Hessian from {hessian}"

    def matrix(self, A: Coloured | Array, diagonal: Array, below: Array) -> Symmetric:
        """From A, which may be dense, and from those parts of W."""
        i, j, places = (constant(a.astype(np.int32)) for a in self.rows.pattern.entries)
        entries = xp.append(A.entries, A.dense)[places] if isinstance(A, Coloured) else A[i, j]
        zeros = xp.zeros(self.rows.pattern.m, diagonal.dtype)
        return Symmetric(xp.append(diagonal, zeros), xp.append(below, entries), self)

    def parts_of_hessian(self, products: Map, like: Array) -> tuple[Array, Array]:
        """Its diagonal and the entries below. By symmetry, a dense row is one more product."""
        assert self.hessian
        p, (i, j, places) = self.hessian.pattern, self._of_hessian
        seeds = np.r_[
            p.colours[None] == np.arange(p.count)[:, None], p.dense[:, None] == np.arange(p.n)
        ]
        found = products(constant(seeds).astype(like.dtype)).ravel()
        taken = lambda which: found[constant(places[which].astype(np.int32))]
        on_diagonal = constant(i[i == j].astype(np.int32))
        return combined_at("add", p.n, on_diagonal, taken(i == j)), taken(i > j)

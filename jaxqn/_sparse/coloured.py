"""A sparse Jacobian, stored as its products with the colours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqn._core.arithmetic import combined_at, divide, epsilon, indices, matmul
from jaxqn._core.control import each, scan
from jaxqn._core.engine import xp
from jaxqn._linalg import Map
from jaxqn._linalg.factors import triangular_factor
from jaxqn._sparse.pattern import Pattern, constant

# In roundings. A factor by QR could do with less, but would blow the rounding of a right side up.
_RIDGE = 2.0


class Coloured(NamedTuple):
    entries: Array  # for each colour and each row
    dense: Array  # those rows
    structure: Any

    @classmethod
    def of(cls, structure: Any, pushes: Map, pulls: Map, lengths: Array) -> "Coloured":
        """From Jv and Jᵀu for the rows of a matrix. Each variable is moved by its `length`."""
        p = structure.pattern
        seeds = xp.where(constant(p.colours)[None] == indices(p.count)[:, None], lengths[None], 0)
        products, dense = pushes(seeds).astype(lengths.dtype), xp.zeros((0, p.n), lengths.dtype)
        if len(p.dense):
            dense = pulls((indices(p.m)[None] == p.dense[:, None]).astype(lengths.dtype))
        J = cls(products, dense, structure)
        moved = J._of_columns(lengths)
        return J._replace(entries=xp.where(moved != 0, divide(products, moved), 0))

    @property
    def pattern(self) -> Pattern:
        return self.structure.pattern

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.m, self.pattern.n

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    def mapped(self, function: Callable[[Array, Array, Array], Array], u: Array, v: Array) -> Any:
        """With `function(Jᵢⱼ, uᵢ, vⱼ)` for each entry."""
        entries = function(self.entries, u[None], self._of_columns(v))
        return Coloured(
            entries, function(self.dense, u[self.pattern.dense, None], v[None]), self.structure
        )

    def scaled(self, rows: Array, columns: Array) -> "Coloured":
        """A factor of 0 also removes an infinite slope."""
        return self.mapped(lambda a, u, v: xp.where(v != 0, u * a * v, 0), rows, columns)

    def absolute(self) -> "Coloured":
        return self._replace(entries=abs(self.entries), dense=abs(self.dense))

    def times(self, v: Array) -> Array:
        apart = combined_at("add", self.shape[0], self.pattern.dense, matmul(self.dense, v))
        return xp.sum(self.entries * self._of_columns(v), axis=0) + apart

    def combination(self, u: Array) -> Array:
        """Jᵀu."""
        return self._by_column("add", self.entries * u[None]) + matmul(
            u[self.pattern.dense], self.dense
        )

    def column_maxima(self) -> Array:
        """Of entries that are at least 0."""
        return xp.maximum(
            self._by_column("max", self.entries), xp.max(self.dense, axis=0, initial=0)
        )

    def column_norms(self) -> Array:
        squares = self._by_column("add", self.entries**2) + xp.sum(self.dense**2, axis=0)
        return xp.sqrt(squares)

    @property
    def ridge(self) -> float:
        """The least damping of a factor, for columns of norm 1."""
        eps = epsilon(self.entries)
        # Woodbury's formula loses as many digits as the dense rows add.
        return eps**0.5 if len(self.dense) else max(_RIDGE * eps, self.structure.plan.ridge)

    def normal(self, damping: Array) -> Map:
        """(JᵀJ + diag(damping))⁻¹, of a vector or of columns."""
        solve = self.structure.plan.normal(self, damping)
        if not len(self.dense):
            return _of_vectors_too(solve)
        U = solve(self.dense.T)
        middle = xp.eye(len(self.dense), dtype=self.dtype) + matmul(self.dense, U)
        return _of_vectors_too(
            lambda b: solve(b) - matmul(U, xp.linalg.solve(middle, matmul(U.T, b)))
        )

    def inverse(self) -> tuple[Map, Map]:
        """J⁻¹ and its transpose, for a square J."""
        solve, transposed = self.structure.plan.inverse(self)
        return _of_vectors_too(solve), _of_vectors_too(transposed)

    def blocks(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """The dense matrix of each row of `rows` and of `columns`, with 0 for their padding."""
        p, i, j = self.pattern, constant(rows)[:, :, None], constant(columns)[:, None]
        colour, row = constant(np.append(p.colours, np.int32(0)))[j], xp.minimum(i, p.m - 1)
        present = (constant(p.table)[colour, constant(p.ids)[row]] == j) & (i < p.m)
        return xp.where(present, self.entries[colour, row], 0)

    def gram_columns(self, chosen: np.ndarray) -> Array:
        """Those of JᵀJ, without the dense rows."""
        p, count = self.pattern, len(chosen)
        colours, places = np.unique(p.colours[chosen]), np.full(p.n + 1, count, np.int32)
        places[chosen] = np.arange(count)
        rows, ids, table = self.entries.T, constant(p.ids), constant(p.table)
        by_set = lambda own: combined_at("add", table.shape[1], ids, rows * own[:, None])
        sums = each(by_set, self.entries[colours])
        i, j = table.T[None], constant(places)[table[colours]][:, :, None]
        index = xp.where((i < p.n) & (j < count), i * count + j, p.n * count)
        return combined_at("add", p.n * count, index.ravel(), sums.ravel()).reshape(p.n, count)

    def triangular_factor(self) -> Array:
        """The dense R of J = QR, from n rows at a time."""
        (m, n), columns = self.shape, self._columns()
        groups = lambda a: xp.pad(a, ((0, 0), (0, -m % n))).reshape(len(a), -1, n).swapaxes(0, 1)

        def add(R: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
            index = (group[1] * n + indices(n)[None]).ravel()
            new = combined_at("add", (n + 1) * n, index, group[0].ravel()).reshape(-1, n)[:n]
            return triangular_factor(xp.concatenate([R.T, new], axis=1), in_kernel=False), None

        first = xp.pad(self.dense, ((0, n - len(self.dense)), (0, 0)))
        return scan(add, first, (groups(self.entries), groups(columns)))[0]

    def _columns(self) -> Array:
        return constant(self.pattern.table)[:, constant(self.pattern.ids)]

    def _of_columns(self, v: Array) -> Array:
        """For each entry, the value for its column, or else 0."""
        padded = xp.append(v, xp.zeros(1, v.dtype))
        return padded[constant(self.pattern.table)][:, constant(self.pattern.ids)]

    def _by_column(self, how: str, entries: Array) -> Array:
        return combined_at(how, self.shape[1], self._columns().ravel(), entries.ravel())


def _of_vectors_too(solve: Map) -> Map:
    return lambda b: solve(b) if b.ndim == 2 else solve(b[:, None])[:, 0]

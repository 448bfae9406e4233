"""K = LDLᵀ for a symmetric K that is indefinite, and has entries of about 1.

The factor is that of K with its diagonal shifted a little towards the `signs` that it should have,
so a singular K has one too, and solves need refining. By Sylvester's law, D has as many
negative entries as that matrix has negative eigenvalues.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array
from scipy.sparse import csr_array

from jaxqn._core.arithmetic import combined_at, epsilon, matmul
from jaxqn._core.engine import xp
from jaxqn._linalg import Map
from jaxqn._sparse import band, host, ordering
from jaxqn._sparse.pattern import constant

# A band is quicker than SuperLU up to this width, or up to so many operations, size·width².
_WIDEST, _CHEAP = 48, 10**7

# The most dense rows, each of which costs a solve. They have this many times the others' entries.
_MOST_DENSE, _GAP = 256, 2.0

# The rounding of their Schur complement can swallow the shift, up to so many eps.
_LOST = 16

# With no pivoting, the product of the two shifts must be some hundred roundings of float64.
_UNPIVOTED = 1e-7

# To count a factor's entries takes quadratic time, so above this size its band's must do: a plane
# grid's factor takes about a hundredth of those operations.
_MOST_COUNTED = 10**5


class Factor(NamedTuple):
    solve: Map  # of columns
    surplus: Array  # of negative eigenvalues, over the expected `signs`


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """In plain JAX. Each row of a table holds a column of K, from its diagonal down."""

    order: np.ndarray
    width: int
    places: np.ndarray  # in that table, of the diagonal and then of the entries below
    paired: bool  # each constraint follows a variable of its own, so pivoting is seldom needed

    name: ClassVar[str] = "a band"

    @classmethod
    def of(cls, order: np.ndarray, i: np.ndarray, j: np.ndarray, paired: bool = False) -> "Band":
        rank = np.argsort(order)
        first, apart = np.minimum(rank[i], rank[j]), np.abs(rank[i] - rank[j])
        width = int(apart.max(initial=1)) + 1
        places = np.append(rank * width, first * width + apart)
        return cls(order.astype(np.int32), width, places, paired)

    @property
    def operations(self) -> float:
        return self.order.size * self.width**2

    def factor(self, diagonal: Array, below: Array, signs: Array) -> Factor:
        order, size = constant(self.order), diagonal.size
        places, rank = constant(self.places.astype(np.int32)), np.argsort(self.order)
        numbers = xp.append(_shifted(diagonal, signs), below)
        table = combined_at("add", size * self.width, places, numbers)
        steps = band.factor(table.reshape(size, self.width), self.paired)
        solve = lambda b: band.solve(steps, b[order])[constant(rank.astype(np.int32))]
        return Factor(solve, _surplus(steps.pivot, signs))


@dataclasses.dataclass(frozen=True, eq=False)
class General:
    """By SuperLU, in a fixed order, since pivoting would hide the inertia."""

    graph: csr_array
    i: np.ndarray
    j: np.ndarray
    width: int  # as a band

    name: ClassVar[str] = "a sparse factor"

    def factor(self, diagonal: Array, below: Array, signs: Array) -> Factor:
        run = functools.partial(host.solve, self._factored)
        numbers = _shifted(diagonal, signs) + _UNPIVOTED * signs, below
        solve = functools.partial(run, "solve", numbers)
        return Factor(solve, _surplus(run("pivots", numbers, signs), signs))

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return host.minimum_degree(self.graph)

    @functools.cached_property
    def operations(self) -> float:
        """Σ (entries in a column of L)². Each column, as bits, passes on to its first row."""
        if self.graph.shape[0] > _MOST_COUNTED:
            return self.graph.shape[0] * float(self.width) ** 2 / 100
        above = scipy.sparse.triu(self.graph[self._order][:, self._order], 1, format="csr")
        starts, rows = above.indptr.tolist(), above.indices.tolist()
        passed, total = {}, 0  # type: ignore[var-annotated]
        for j in range(above.shape[0]):
            bits = sum(1 << (i - j) for i in rows[starts[j] : starts[j + 1]]) | passed.pop(j, 0)
            if bits := bits & ~1:
                first, total = (bits & -bits).bit_length() - 1, total + bits.bit_count() ** 2
                passed[j + first] = passed.get(j + first, 0) | bits >> first
        return total

    def _factored(self, diagonal: np.ndarray, below: np.ndarray) -> Callable:
        order, rank = self._order, np.argsort(self._order)
        places = np.r_[rank, rank[self.i], rank[self.j]], np.r_[rank, rank[self.j], rank[self.i]]
        K = scipy.sparse.csc_array((np.r_[diagonal, below, below].astype(float), places))
        try:
            LU = scipy.sparse.linalg.splu(K, "NATURAL", 0.0, **host.SYMMETRIC)
        except RuntimeError:  # a whole column has cancelled
            return lambda b, _: b * np.nan
        return lambda b, job: LU.solve(b[order])[rank] if job == "solve" else LU.U.diagonal()


@dataclasses.dataclass(frozen=True, eq=False)
class Bordered:
    """The few dense rows come last, by the eigenvalues of their Schur complement."""

    inner: Band | General  # of all the others, with 1 on the diagonal in their place
    dense: np.ndarray
    sparse: np.ndarray  # which of the entries below the diagonal are the others'
    border: tuple[np.ndarray, np.ndarray]  # each of the rest, and its place in the dense columns

    @property
    def name(self) -> str:
        return f"{self.inner.name} and {len(self.dense)} dense row{'s' * (len(self.dense) > 1)}"

    @property
    def operations(self) -> float:
        return self.inner.operations

    def factor(self, diagonal: Array, below: Array, signs: Array) -> Factor:
        (size,), count, dense = diagonal.shape, len(self.dense), constant(self.dense)
        apart = constant(np.isin(np.arange(size), self.dense))
        entries, places = (constant(a.astype(np.int32)) for a in self.border)
        B = combined_at("add", size * count, places, below[entries]).reshape(size, count)
        C, B = B[dense] + xp.diag(_shifted(diagonal, signs)[dense]), xp.where(apart[:, None], 0, B)
        inner = self.inner.factor(
            xp.where(apart, 1, diagonal), below[constant(self.sparse)], xp.where(apart, 1, signs)
        )
        Y = inner.solve(B)
        schur = C - matmul(B.T, Y)
        # Their sizes differ by the inverse of the least pivot, and eigh would lose the small.
        scale = 1 / xp.sqrt(1 + xp.max(xp.abs(schur), axis=0))
        d, V = xp.linalg.eigh(scale[:, None] * schur * scale[None])
        V, least = scale[:, None] * V, _LOST * epsilon(d)
        d = xp.where(xp.abs(d) < least, least * xp.min(signs[dense]), d)

        def solve(b: Array) -> Array:
            z = matmul(V, matmul(V.T, b[dense] - matmul(Y.T, b)) / d[:, None])
            others = inner.solve(xp.where(apart[:, None], 0, b)) - matmul(Y, z)
            return others + combined_at("add", size, dense, z)

        return Factor(solve, inner.surplus + _surplus(d, signs[dense]))


def cheapest(n: int, size: int, i: np.ndarray, j: np.ndarray) -> Band | General | Bordered:
    """For the entries (i, j) below the diagonal, of which the first n rows are variables."""
    lengths = np.bincount(np.append(i, j), minlength=size)
    order = np.argsort(-lengths, kind="stable")[: min(_MOST_DENSE, size // 2) + 1]
    gaps = np.flatnonzero(lengths[order[:-1]] >= _GAP * np.maximum(lengths[order[1:]], _WIDEST / 8))

    def without(count: int) -> tuple:
        dense = np.sort(order[:count]).astype(np.int32)
        sparse = np.flatnonzero(~np.isin(i, dense) & ~np.isin(j, dense)).astype(np.int32)
        graph = csr_array((np.ones(sparse.size), (i[sparse], j[sparse])), (size, size))
        graph = graph + graph.T
        return Band.of(ordering.by_levels(graph), i[sparse], j[sparse]), graph, dense, sparse

    # A dense row costs as much as a few more of the band's width.
    choices = map(without, (0, *gaps + 1))
    best, graph, dense, sparse = min(choices, key=lambda c: c[0].width + 4 * len(c[2]))
    narrow = best.width <= _WIDEST or best.operations <= _CHEAP
    inner = best if narrow else General(graph, i[sparse], j[sparse], best.width)
    if not len(dense):
        orders = ordering.paired(best.order, n, i, j) if narrow else []
        bands = [Band.of(order, i, j, paired=True) for order in orders]
        return min([*bands, inner], key=lambda plan: plan.width + (plan is inner) * best.width / 8)
    rows, columns = np.append(i, j), np.append(j, i)
    (found,) = np.nonzero(np.isin(columns, dense))
    places = rows[found] * len(dense) + np.searchsorted(dense, columns[found])
    return Bordered(inner, dense, sparse, (found % i.size, places))


def _shifted(diagonal: Array, signs: Array) -> Array:
    """Along a flat direction a step is rounding over the shift, which is worse in x than in λ."""
    eps = epsilon(diagonal)
    return diagonal + signs * xp.where(signs > 0, eps**0.75, max(16 * eps, eps**0.85))


def _surplus(d: Array, signs: Array) -> Array:
    """A factor that has failed counts as having too many."""
    surplus = xp.sum(d < 0, dtype=np.int32) - xp.sum(signs < 0, dtype=np.int32)
    return xp.where(xp.all(xp.isfinite(d)), surplus, 1)

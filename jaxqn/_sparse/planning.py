"""Choosing how to factor a pattern: by independent blocks, as a band, or by a library."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph, csr_array

from jaxqn._sparse.elimination import Band, Blocks, Elimination
from jaxqn._sparse.pattern import Pattern
from jaxqn._sparse.superlu import SuperLU

Plan = Elimination | SuperLU

# The most variables in a block, or in the width of a band. A narrower band than the second number
# is cut into blocks of that size, since each costs a call.
_WIDEST, _NARROWEST = 48, 16

# Padding, and the dense columns of the shared variables, may take this many times J's memory.
_PADDING = 32

# The most shared variables, whose own matrix is dense. Each is in this many times as many rows as
# any other variable.
_MOST_SHARED, _GAP = 2000, 2.0

# A general factor takes some w³ operations if the widest front has w variables. That may be the
# first number times J's entries, which admits plane grids, or else the second, about a second.
_PER_ENTRY, _ANYWAY = 3000, 10**9


def cheapest(pattern: Pattern, square: bool) -> Plan:
    """In plain JAX if it can be. A square J has no elimination of a border that is stable."""
    if square and len(pattern.dense):
        return SuperLU(pattern)
    room = _PADDING * pattern.m * pattern.count
    for shared in _shared(pattern, most=0 if square else min(_MOST_SHARED, room // pattern.n)):
        own = np.setdiff1d(np.arange(pattern.n, dtype=np.int32), shared)
        sets = pattern.sets[:, own]
        interior = _blocks(pattern, sets, own, room) or _band(pattern, sets, own, room)
        if interior:
            return Elimination(interior, shared, pattern.n)
    return SuperLU(pattern)


def is_affordable(plan: Plan, pattern: Pattern, square: bool) -> bool:
    most = max(_PER_ENTRY * pattern.sets.nnz, _ANYWAY)
    return isinstance(plan, Elimination) or _widest_front(pattern.sets, square) ** 3 <= most


def _shared(pattern: Pattern, most: int) -> Iterator[np.ndarray]:
    """None, and then ever more of the longest columns, as far as a gap in their lengths."""
    lengths = np.bincount(pattern.sets.indices, minlength=pattern.n)
    order = np.argsort(-lengths, kind="stable")[: min(most, pattern.n // 2) + 1].astype(np.int32)
    gaps = np.flatnonzero(lengths[order[:-1]] >= _GAP * np.maximum(lengths[order[1:]], 1))
    return (np.sort(order[:count]) for count in (0, *gaps + 1))


def _bipartite(sets: csr_array) -> csr_array:
    """The graph of columns and rows, which unlike that of JᵀJ is no larger than J."""
    return scipy.sparse.block_array([[None, sets.T], [sets, None]], format="csr")


def _blocks(pattern: Pattern, sets: csr_array, own: np.ndarray, room: int) -> Blocks | None:
    labels = csgraph.connected_components(_bipartite(sets), directed=False)[1][: own.size]
    block = np.unique(labels, return_inverse=True)[1]
    if np.bincount(block).max() > _WIDEST:
        return None
    layout = _layout(pattern, sets, own, block, room)
    return layout and Blocks(*layout)


def _band(pattern: Pattern, sets: csr_array, own: np.ndarray, room: int) -> Band | None:
    ranks = np.arange(own.size), _ranks(sets)
    widths = [np.max(_in_rows(np.maximum, sets, r) - _in_rows(np.minimum, sets, r)) for r in ranks]
    if min(widths) > _WIDEST:
        return None
    layout = _layout(
        pattern, sets, own, ranks[np.argmin(widths)] // max(min(widths), _NARROWEST), room
    )
    return layout and Band(*layout)


def _ranks(sets: csr_array) -> np.ndarray:
    """The place of each column in the reverse order of Cuthill and McKee."""
    order = csgraph.reverse_cuthill_mckee(_bipartite(sets), symmetric_mode=True)
    return np.argsort(order[order < sets.shape[1]])


def _in_rows(extreme: np.ufunc, sets: csr_array, values: np.ndarray) -> np.ndarray:
    """The extreme of each row's columns' values, and −1 for an empty row."""
    found, filled = np.full(sets.shape[0], -1), np.diff(sets.indptr) > 0
    found[filled] = extreme.reduceat(values[sets.indices], sets.indptr[:-1][filled])
    return found


def _layout(
    pattern: Pattern, sets: csr_array, own: np.ndarray, block: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows and the columns of each block. A row belongs to the first block that it reads."""
    of_rows, count = _in_rows(np.minimum, sets, block)[pattern.ids], block.max() + 1
    rows = np.flatnonzero(of_rows >= 0)
    if count * np.bincount(of_rows[rows], minlength=1).max() * np.bincount(block).max() > room:
        return None
    return _grouped(rows, of_rows[rows], count, pattern.m), _grouped(own, block, count, pattern.n)


def _grouped(items: np.ndarray, groups: np.ndarray, count: int, padding: int) -> np.ndarray:
    sizes = np.bincount(groups, minlength=count)
    table = np.full((count, int(sizes.max(initial=1))), padding, np.int32)
    table[np.arange(table.shape[1]) < sizes[:, None]] = items[np.argsort(groups, kind="stable")]
    return table


def _widest_front(sets: csr_array, square: bool) -> float:
    """An estimate, from the rows that are open at once in that order. Hubs are set aside."""
    lengths = np.bincount(sets.indices, minlength=sets.shape[1])
    hubs = lengths > 10 * np.mean(lengths) + _WIDEST
    sets = sets[:, np.flatnonzero(~hubs)]
    ranks = _ranks(sets)
    first = _in_rows(np.minimum, sets, ranks)
    opened = ranks.copy()  # when each column is first met
    np.minimum.at(opened, sets.indices, np.repeat(first, np.diff(sets.indptr)))
    front = np.max(np.cumsum(np.bincount(opened, minlength=ranks.size) - 1))
    return float(front / (2 if square else 1) + hubs.sum())  # JᵀJ reaches twice as far as J

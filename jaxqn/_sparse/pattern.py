"""The pattern of a Jacobian, and its colours (Curtis, Powell and Reid).

Columns of one colour share no row, so one product gives them all. A dense row would force a colour
on each of its columns, so the few that there are come from reverse mode instead.
"""

import functools
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxqn._core.arithmetic import barrier
from jaxqn._core.engine import xp

# A row is dense if it is longer than this, and saves so many colours.
_LONG, _SAVED = 32, 4


class Pattern:
    """Row i has the columns of row `ids[i]` of `sets`. Dense rows are kept apart, and are empty."""

    def __init__(self, sets: csr_array, ids: np.ndarray, has_reverse: bool, wide: bool) -> None:
        """Only if it is `wide` may all rows be dense."""
        self.m, self.n = len(ids), sets.shape[1]
        lengths = np.pad(np.diff(sets.indptr)[ids], (0, int(wide)))
        self.dense = _dense_rows(lengths) if has_reverse else np.zeros(0, np.int32)
        self.dense_sets, ids = sets[ids[self.dense]], ids.copy()
        ids[self.dense] = sets.shape[0]
        sets = csr_array(
            (sets.data, sets.indices, np.r_[sets.indptr, sets.indptr[-1:]]),
            (sets.shape[0] + 1, self.n),
        )
        used, self.ids = (a.astype(np.int32) for a in np.unique(ids, return_inverse=True))
        self.sets = sets[used]

    @property
    def longest(self) -> int:
        """No colouring has fewer colours."""
        return int(np.diff(self.sets.indptr).max())

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """Greedy, with the longest columns first. Each row holds the colours in it as bits."""
        by_column = self.sets.tocsc()
        starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
        taken, colours = [0] * self.sets.shape[0], [0] * self.n
        # Columns of about one length keep their order, which suits a grid.
        lengths = np.diff(by_column.indptr)
        for j in np.argsort(lengths <= 2 * np.median(lengths), kind="stable").tolist():
            own, forbidden = rows[starts[j] : starts[j + 1]], 0
            for i in own:
                forbidden |= taken[i]
            lowest = ~forbidden & (forbidden + 1)
            for i in own:
                taken[i] |= lowest
            colours[j] = lowest.bit_length() - 1
        return np.array(colours, np.int32)

    @functools.cached_property
    def count(self) -> int:
        """Of the colours."""
        return int(self.colours.max()) + 1

    @functools.cached_property
    def table(self) -> np.ndarray:
        """For each colour and each set, its column of that colour, or else n."""
        table, entries = (
            np.full((self.count, self.sets.shape[0]), self.n, np.int32),
            self.sets.tocoo(),
        )
        table[self.colours[entries.col], entries.row] = entries.col
        return table

    @functools.cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and the column of each, and its place among the colours and then dense rows."""
        colours = np.argsort(self.table, axis=0).T[self.ids]  # so that the columns are sorted
        columns = self.table[colours, self.ids[:, None]]
        rows, present = np.nonzero(columns < self.n)[0], columns < self.n
        k, j = self.dense_sets.tocoo().coords
        apart = self.dense[k], j, self.count * self.m + k.astype(int) * self.n + j
        sparse = rows, columns[present], colours[present] * self.m + rows
        return tuple(map(np.append, sparse, apart))  # type: ignore[return-value]


def constant(array: np.ndarray) -> Any:
    """XLA would otherwise work on it while compiling, and take far longer than at run time."""
    return barrier(xp.asarray(array))


def _dense_rows(lengths: np.ndarray) -> np.ndarray:
    longest = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths > _LONG) + 1]
    passes = lengths[longest] + _SAVED * np.arange(len(longest))
    return np.sort(longest[: np.argmin(passes)]).astype(np.int32)

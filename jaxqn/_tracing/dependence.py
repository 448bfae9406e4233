"""The variables on which each entry of an array depends, in memory linear in their number."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

# An operation may form this many dependences for each entry and variable, and so many in any case.
_PER_ENTRY, _ANYWAY = 200, 10**7


class TooDense(Exception):
    """The pattern is not worth following any further."""


class Dependence(NamedTuple):
    sets: csr_array  # a row for each distinct set of variables. The first is empty.
    ids: np.ndarray  # the row of each entry

    @classmethod
    def of_variables(cls, n: int) -> "Dependence":
        sets = scipy.sparse.eye_array(n + 1, n, k=-1, dtype=bool, format="csr")
        return cls(sets, np.arange(1, n + 1, dtype=np.int32))

    @property
    def nonzeros(self) -> int:
        return int(np.diff(self.sets.indptr)[self.ids].sum())

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Dependence":
        return self._replace(ids=move(self.ids))

    def spread(self, shape: tuple) -> "Dependence":
        return self._replace(ids=np.broadcast_to(self.ids, shape))

    def summed(self, axes: Sequence[int]) -> "Dependence":
        """That of a sum over these axes. They stay, with a length of 1."""
        ids = _compact(self.ids)
        shape, whole = (
            [1 if k in axes else length for k, length in enumerate(a.shape)]
            for a in (ids, self.ids)
        )
        terms = np.moveaxis(ids, axes, range(-len(axes), 0)).reshape(math.prod(shape), -1)
        outputs = np.repeat(np.arange(len(terms)), terms.shape[1])
        return self.collected(outputs, terms.ravel(), shape).spread(tuple(whole))

    def collected(self, outputs: np.ndarray, terms: np.ndarray, shape: Sequence) -> "Dependence":
        """That of an array whose entry `outputs[k]` has a term with the set `terms[k]`."""
        size, (count, n) = math.prod(shape), self.sets.shape
        incidence = csr_array((np.ones(terms.size, bool), (outputs + 1, terms)), (size + 1, count))
        incidence, ids = distinct_rows(incidence)
        if np.diff(self.sets.indptr)[incidence.indices].sum() > _PER_ENTRY * (size + n) + _ANYWAY:
            raise TooDense
        sets, merged = distinct_rows(incidence @ self.sets)
        return Dependence(sets, merged[ids[1:]].reshape(shape))


def distinct_rows(sets: csr_array) -> tuple[csr_array, np.ndarray]:
    """Those, with any empty one first, and the place of each row among them."""
    keys = np.random.default_rng(0).integers(1, 2**64, sets.shape[1], np.uint64)
    sums = np.append(np.uint64(0), np.cumsum(keys[sets.indices]))  # which wrap around
    _, first, ids = np.unique(np.diff(sums[sets.indptr]), return_index=True, return_inverse=True)
    return sets[first], ids.astype(np.int32)


def in_one_table(parts: Sequence[Dependence]) -> list[Dependence]:
    tables = {id(part.sets): part.sets for part in parts}
    if len(tables) == 1:
        return [*parts]
    sets, ids = distinct_rows(scipy.sparse.vstack([*tables.values()], format="csr"))
    ends = np.cumsum([table.shape[0] for table in tables.values()])
    places = dict(zip(tables, np.split(ids, ends[:-1]), strict=True))
    return [
        Dependence(sets, places[id(p.sets)][_compact(p.ids)]).spread(p.ids.shape) for p in parts
    ]


def union(parts: Sequence[Dependence], shape: tuple) -> Dependence:
    """That of an entrywise operation."""
    first, *others = parts = in_one_table(parts)
    ids = np.broadcast_arrays(*(_compact(np.broadcast_to(part.ids, shape)) for part in parts))
    if all(np.array_equal(ids[0], other) for other in ids[1:]):
        return first.spread(shape)
    stacked = Dependence(first.sets, np.stack(ids, axis=-1))
    return stacked.summed([len(shape)]).moved(lambda ids: ids[..., 0]).spread(shape)


def _compact(ids: np.ndarray) -> np.ndarray:
    """With a length of 1 for each axis along which nothing changes."""
    for axis in range(ids.ndim):
        first = ids[(slice(None),) * axis + (slice(1),)]
        if ids.strides[axis] == 0 or np.all(ids == first):
            ids = first
    return ids

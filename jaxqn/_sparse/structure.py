"""What is known of a sparse Jacobian before a solve: its pattern, and how to factor it."""

import dataclasses
import functools
import hashlib

import numpy as np
from scipy.sparse import csr_array

from jaxqn._sparse import planning
from jaxqn._sparse.pattern import Pattern

# With more colours than this share of the variables, or than that number, J is as good as dense.
_SHARE, _MOST_COLOURS = 0.25, 500

# J takes several arrays of this many numbers, which is a gigabyte.
_MOST_ENTRIES = 2**27


@dataclasses.dataclass(frozen=True)
class Structure:
    """It is part of the key of a compiled solve."""

    digest: bytes
    square: bool  # J itself is to be factored, for a root
    pattern: Pattern = dataclasses.field(compare=False)

    @classmethod
    def of(
        cls, sets: csr_array, ids: np.ndarray, has_reverse: bool, square: bool, wide: bool = False
    ) -> "Structure":
        pattern = Pattern(sets, ids, has_reverse, wide)
        parts = [pattern.n], pattern.ids, pattern.dense
        parts += tuple(a for s in (pattern.sets, pattern.dense_sets) for a in (s.indptr, s.indices))
        digest = hashlib.sha256(b"".join(np.asarray(a, np.int32).tobytes() for a in parts))
        return _known(cls(digest.digest(), square, pattern))

    @functools.cached_property
    def plan(self) -> planning.Plan:
        return planning.cheapest(self.pattern, self.square)

    def __str__(self) -> str:
        return f"{self.pattern.count} colour{'s' * (self.pattern.count > 1)}, by {self.plan.name}"

    @property
    def is_sparse(self) -> bool:
        p = self.pattern
        most = min(_SHARE * p.n, _MOST_COLOURS, _MOST_ENTRIES / p.m) - len(p.dense)
        return p.longest <= most and p.count <= most

    @property
    def is_worthwhile(self) -> bool:
        return self.is_sparse and planning.is_affordable(self.plan, self.pattern, self.square)


@functools.lru_cache(maxsize=4)
def _known(structure: Structure) -> Structure:
    """The equal one whose colours and plan have been worked out."""
    return structure

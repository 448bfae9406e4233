"""The map between the user's pytree and the one real vector that the solver works on."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding

from jaxqn._core.arithmetic import barrier
from jaxqn._core.engine import engine, xp
from jaxqn._core.sharding import explicit_sharding, replicated, with_spec

PyTree = Any


class Leaf(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    sharding: NamedSharding | None  # over explicit mesh axes


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the vector. A complex leaf is its real, then its imaginary parts."""

    treedef: Any
    leaves: tuple[Leaf, ...]
    intact: bool = False  # the vector is the one leaf, in its own shape

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(Leaf(a.shape, a.dtype, explicit_sharding(a)) for a in leaves))

    def left_intact(self) -> "Layout":
        """The layout that does not ravel a lone real array, since that would undo its sharding."""
        return dataclasses.replace(self, intact=len(self.leaves) == 1 and not self.has_complex)

    def widened(self) -> "Layout":
        """In float64."""
        wide = (leaf._replace(dtype=np.promote_types(leaf.dtype, float)) for leaf in self.leaves)
        return dataclasses.replace(self, leaves=tuple(wide))

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The widest real dtype among the leaves, and at least float32."""
        wide = any(xp.finfo(leaf.dtype).bits > 32 for leaf in self.leaves)
        return np.dtype(np.float64 if wide else np.float32)

    @functools.cached_property
    def eps(self) -> float:
        """The rounding unit of the coarsest leaf."""
        return max(float(xp.finfo(leaf.dtype).eps) for leaf in self.leaves)

    @property
    def precisions(self) -> Array | float:
        """The rounding unit of each entry of the vector."""
        units = [float(xp.finfo(leaf.dtype).eps) for leaf in self.leaves]
        if len(set(units)) == 1:
            return units[0]
        pairs = zip(map(_real_size, self.leaves), units, strict=True)
        own = xp.concatenate([xp.full(*pair, self.dtype) for pair in pairs])
        return self.for_each_part(own[None])[0]

    @functools.cached_property
    def size(self) -> int:
        return sum(map(_real_size, self.leaves))

    @functools.cached_property
    def has_complex(self) -> bool:
        return any(map(_is_complex, self.leaves))

    def flatten(self, tree: PyTree) -> Array:
        leaves = self.treedef.flatten_up_to(tree)
        if self.intact:
            return xp.asarray(leaves[0]).astype(self.dtype)
        parts = []
        for leaf, like in zip(map(replicated, leaves), self.leaves, strict=True):
            parts += [xp.real(leaf), xp.imag(leaf)] if _is_complex(like) else [leaf]
        return xp.concatenate([xp.ravel(part).astype(self.dtype) for part in parts])

    def unflatten(self, vector: Array) -> PyTree:
        """The pytree in `vector`. Leading batch axes are kept."""
        if self.intact:
            return self.treedef.unflatten([vector.astype(self.leaves[0].dtype)])
        ends = list(itertools.accumulate(map(_real_size, self.leaves)))[:-1]
        parts = xp.split(vector, ends, axis=-1) if ends else [vector]
        return self.treedef.unflatten(map(_as_leaf, parts, self.leaves))

    def flatten_gradient(self, gradient: PyTree) -> Array:
        # JAX's gradient in a complex leaf is the conjugate of the direction of steepest ascent.
        return self.flatten(jax.tree.map(xp.conj, gradient))

    def unflatten_gradient(self, vector: Array) -> PyTree:
        return jax.tree.map(xp.conj, self.unflatten(vector))

    def for_each_part(self, matrix: Array) -> Array:
        """With a column for each entry of the vector, from one for each variable."""
        return matrix

    def round(self, vector: Array) -> Array:
        """The nearest vector that the leaves' dtypes can hold."""
        if self.eps == xp.finfo(self.dtype).eps:
            return vector
        # Without the barrier XLA may drop a conversion that is undone at once.
        return self.flatten(barrier(self.unflatten(vector)))


class SplitLayout(Layout):
    """Each variable is a sum x⁺ + x⁻, and the vector holds all first parts and then all second.

    `flatten` gives both parts the same number, as is right for a gradient, a bound or a weight. For
    a point, projecting onto x⁻ ≤ 0 ≤ x⁺ then splits it.
    """

    @functools.cached_property
    def size(self) -> int:
        return 2 * sum(map(_real_size, self.leaves))

    def flatten(self, tree: PyTree) -> Array:
        return xp.concatenate([super().flatten(tree)] * 2)

    def unflatten(self, vector: Array) -> PyTree:
        return super().unflatten(sum(xp.split(vector, 2, axis=-1)))  # type: ignore[arg-type]

    def round(self, vector: Array) -> Array:
        return xp.concatenate([*map(Layout(self.treedef, self.leaves).round, xp.split(vector, 2))])

    def for_each_part(self, matrix: Array) -> Array:
        return xp.concatenate([matrix] * 2, axis=1)


def _as_leaf(part: Array, like: Leaf) -> Array:
    """On NumPy it is a copy, which the user's function may change."""
    batch = part.shape[:-1]
    if _is_complex(like):
        real, imaginary = xp.split(part, 2, axis=-1)
        part = real + 1j * imaginary if engine.is_numpy else lax.complex(real, imaginary)
    if like.sharding is None:
        return part.reshape(batch + like.shape).astype(like.dtype)[()]
    sharding = with_spec(like.sharding, *[None] * len(batch), *like.sharding.spec)
    return xp.reshape(part, batch + like.shape, out_sharding=sharding).astype(like.dtype)


def _is_complex(leaf: Leaf) -> bool:
    return leaf.dtype.kind == "c"


def _real_size(leaf: Leaf) -> int:
    return math.prod(leaf.shape) * (2 if _is_complex(leaf) else 1)

"""A pytree as a few arrays. Passing dozens of small ones to a program costs more than a step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# Passing an array to a compiled program costs about as much as copying this many numbers.
_SMALL = 1024


class Packed(NamedTuple):
    """The small leaves in their order, and the others as they are."""

    floats: Any
    integers: Any
    others: list


class Packing:
    def __init__(self, shapes: Any) -> None:
        self._shapes, self._structure = jax.tree.flatten(shapes)
        self._places: list[tuple[int, Any]] = []  # the field of `Packed`, and where in that
        ends = [0, 0, 0]
        for like in self._shapes:
            field = _field(like)
            start, ends[field] = ends[field], ends[field] + (1 if field == 2 else like.size)
            self._places.append((field, start if field == 2 else slice(start, ends[field])))
        self.is_whole = not ends[2]

    def pack(self, tree: Any) -> Packed:
        fields: tuple[list, ...] = [], [], []
        for leaf, (field, _) in zip(jax.tree.leaves(tree), self._places, strict=True):
            fields[field].append(leaf)
        floats, integers, others = fields
        widest = np.float64 if any(a.dtype == np.float64 for a in floats) else np.float32
        return Packed(_joined(floats, widest), _joined(integers, np.int32), others)

    def unpack(self, packed: Packed) -> Any:
        """In JAX or in NumPy."""

        def leaf(field: int, place: Any, like: Any) -> Any:
            part = packed[field][place]
            return part if field == 2 else part.reshape(like.shape).astype(like.dtype)

        pairs = zip(self._places, self._shapes, strict=True)
        return jax.tree.unflatten(self._structure, [leaf(*where, like) for where, like in pairs])


def _field(like: Any) -> int:
    if like.size > _SMALL:
        return 2
    if jnp.issubdtype(like.dtype, jnp.floating):
        return 0
    return 1 if like.dtype in (np.int32, np.bool_) else 2


def _joined(arrays: list, dtype: Any) -> jax.Array:
    return jnp.concatenate([jnp.ravel(array).astype(dtype) for array in arrays])

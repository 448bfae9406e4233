"""Numbers with no pattern that a problem is likely to share, and the same in every run."""

import functools
from typing import Any

import numpy as np
from jax import Array

from jaxqn._core.engine import xp
from jaxqn._core.sharding import mesh_of

# Up to this many numbers from a known seed are a constant of the program. On a mesh a constant
# could not enter a batched branch.
_TABULATED = 1000


def arbitrary(like: Array, seed: Array | int) -> Array:
    """Entries of either sign, and of size 0.7 to 1.3: with ±1, two of them often cancel exactly.

    A hash of each index compiles far faster than `jax.random` does.
    """
    known = isinstance(seed, int) and like.size <= _TABULATED and not mesh_of(like)
    signed = (
        _table(like.size, like.dtype, seed) if known else _hashed(xp, like.size, like.dtype, seed)
    )
    return xp.ones_like(like) * signed.reshape(like.shape)  # to shard it alike


@functools.lru_cache
def _table(count: int, dtype: np.dtype, seed: int) -> Array:
    return _hashed(np, count, dtype, seed)


def _hashed(on: Any, count: int, dtype: np.dtype, seed: Array | int) -> Array:
    bits = on.arange(count, dtype=np.uint32)
    bits += (on.reshape(on.asarray(seed), 1).astype(np.uint32) + 1) * np.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    size = 0.7 + 0.6 / 2**16 * ((bits >> 15) % 2**16).astype(dtype)
    return on.where(bits >> 31 == 0, size, -size)

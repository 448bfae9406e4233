"""Numbers with no pattern that a problem is likely to share, and the same in every run."""

import jax.numpy as jnp
from jax import Array


def arbitrary(like: Array, seed: Array | int) -> Array:
    """Entries of either sign, and of size 0.7 to 1.3: with ±1, two of them often cancel exactly.

    A hash of each index compiles far faster than `jax.random` does.
    """
    bits = jnp.arange(like.size, dtype=jnp.uint32).reshape(like.shape)
    bits += (jnp.asarray(seed).astype(jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    size = 0.7 + 0.6 / 2**16 * ((bits >> 15) % 2**16).astype(like.dtype)
    return jnp.where(bits >> 31 == 0, jnp.ones_like(like), -1) * size

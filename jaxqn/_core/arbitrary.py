"""Numbers with no pattern that a problem is likely to share, and the same in every run."""

import jax.numpy as jnp
from jax import Array


def random_signs(like: Array, seed: Array | int) -> Array:
    """±1 for each entry. A hash of its index compiles far faster than `jax.random` does."""
    bits = jnp.arange(like.size, dtype=jnp.uint32).reshape(like.shape)
    bits += (jnp.asarray(seed).astype(jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return jnp.where(bits >> 31 == 0, jnp.ones_like(like), -1)

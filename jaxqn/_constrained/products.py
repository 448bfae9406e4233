"""Products of small matrices, as sums that XLA can keep inside the one kernel of a small solve."""

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import matmul, total

# XLA hands a sum over more elements than this to a library.
_MOST_FUSED = 4095


def times(A: Array, v: Array) -> Array:
    """Av."""
    return total(A * v[None], axis=1) if A.size <= _MOST_FUSED else matmul(A, v)


def combination(weights: Array, A: Array) -> Array:
    """Aᵀ times the weights."""
    return total(weights[:, None] * A) if A.size <= _MOST_FUSED else matmul(weights, A)


def row_products(A: Array, B: Array) -> Array:
    """ABᵀ."""
    if A.size * len(B) > _MOST_FUSED:
        return matmul(A, B.T)
    return total(A[:, None] * B[None], axis=2)


def row_norms(A: Array) -> Array:
    """Even where a square would overflow or underflow."""
    size = abs(A).max(axis=1)
    size = jnp.where(size == 0, 1, size)
    return size * total((A / size[:, None]) ** 2, axis=1) ** 0.5

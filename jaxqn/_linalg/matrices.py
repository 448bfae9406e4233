"""Products of small matrices, as sums that XLA can keep inside the one kernel of a small solve."""

from jax import Array

from jaxqn._core.arithmetic import matmul, total
from jaxqn._core.engine import engine, xp
from jaxqn._tracing.cpu import MOST_FUSED

# Up to this many entries, a sum that XLA fuses with its neighbours beats a product with a vector.
_FEW = 256


def is_fused(size: int, most: int = _FEW) -> bool:
    return size <= most and not engine.is_numpy


def times(A: Array, v: Array) -> Array:
    """Av."""
    return total(A * v[None], axis=1) if is_fused(A.size) else matmul(A, v)


def combination(weights: Array, A: Array) -> Array:
    """Aᵀ times the weights."""
    return total(weights[:, None] * A) if is_fused(A.size) else matmul(weights, A)


def row_products(A: Array, B: Array) -> Array:
    """ABᵀ."""
    if not is_fused(A.size * len(B), MOST_FUSED):
        return matmul(A, B.T)
    return total(A[:, None] * B[None], axis=2)


def row_norms(A: Array) -> Array:
    """Even where a square would overflow or underflow."""
    size = abs(A).max(axis=1)
    size = xp.where(size == 0, 1, size)
    return size * total((A / size[:, None]) ** 2, axis=1) ** 0.5

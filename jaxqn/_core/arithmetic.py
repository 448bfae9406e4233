"""Arithmetic that keeps full precision on accelerators and makes no NaN of its own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn._core.engine import Tree, engine, xp
from jaxqn._core.sharding import mesh_of

# With more terms, unrolling a sum takes noticeably longer to compile.
_TINY = 3


def is_tiny(a: Array, axis: int = 0) -> bool:
    """Whether to reduce along this axis term by term.

    XLA allocates three buffers for each result of a reduction, at every call of a program and
    even in a branch that is not taken. In a few variables that takes longer than the solve.
    """
    return not engine.is_numpy and a.ndim > 0 and 0 < a.shape[axis] <= _TINY and not mesh_of(a)


def total(a: Array, axis: int = 0) -> Array:
    """The sum along an axis."""
    if not engine.is_numpy and is_tiny(a, axis):
        return functools.reduce(lax.add, jnp.unstack(a, axis=axis))
    return xp.sum(a, axis)


def largest(v: Array) -> Array:
    return functools.reduce(lax.max, jnp.unstack(v)) if v.ndim == 1 and is_tiny(v) else xp.max(v)


def dot(a: Array, b: Array) -> Array:
    """The inner product of two vectors."""
    if engine.is_numpy:
        return a.dot(b)
    return total(a * b) if a.ndim == 1 else jnp.sum(a * b)


def diagonal(A: Array) -> Array:
    """Of the leading square of A, as a slice. `jnp.diag` takes a gather or a reduction."""
    return A.ravel()[:: A.shape[1] + 1]


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`, without the rounding to fewer bits that a GPU applies to float32 by default."""
    return a @ b if engine.is_numpy else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def max_norm(v: Array) -> Array:
    """The largest magnitude in v. It serves as a scale, and carries no derivative."""
    return xp.max(abs(v)) if engine.is_numpy else largest(abs(lax.stop_gradient(v)))


def norm(v: Array) -> Array:
    """‖v‖, for a v whose squares are in range."""
    return xp.sqrt(xp.sum(v * v))


def two_norm(v: Array) -> Array:
    """‖v‖, even where vᵀv would overflow or underflow."""
    unit = divide(v, size := max_norm(v))
    return size * sqrt(dot(unit, unit))


def in_norm(v: Array, max_norm: Array, order: float) -> Array:
    if order == np.inf:
        return max_norm
    return two_norm(v) if order == 2 else xp.linalg.norm(v.ravel(), order)


def divide(a: Any, b: Any) -> Array:
    """a / b, and 0 where b is 0. JAX takes a subnormal number for 0, and so must NumPy."""
    if not engine.is_numpy:
        return _traced_once(a, b)
    tiny = _SUBNORMAL[getattr(b, "itemsize", 8)]
    if type(b) is np.ndarray:
        return a / np.where(abs(b) < tiny, np.inf, b)
    return a / (type(b)(np.inf) if abs(b) < tiny else b)


_SUBNORMAL = {kind().itemsize: np.finfo(kind).tiny.item() for kind in (np.float32, np.float64)}


@jax.custom_jvp
def _divide(a: ArrayLike, b: Array) -> Array:
    return jnp.divide(a, jnp.where(b == 0, jnp.inf, b))


@_divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # JAX's own rule forms b⁻², which overflows as steps shrink near a solution.
    (a, b), (da, db) = primals, tangents
    quotient = _traced_once(a, b)
    return quotient, (da - quotient * db) / jnp.where(b == 0, jnp.inf, b)


_traced_once = jax.jit(_divide)


def sqrt(a: Array) -> Array:
    """The square root, and 0 with a zero derivative where rounding left a ≤ 0."""
    positive = a > 0
    return xp.where(positive, xp.sqrt(xp.where(positive, a, 1)), 0)


def rsqrt(a: Array) -> Array:
    return 1 / xp.sqrt(a) if engine.is_numpy else lax.rsqrt(a)


def finite(v: Array) -> Array:
    """v, with 0 for NaN and inf."""
    return xp.where(xp.isfinite(v), v, 0)


def epsilon(like: Array) -> float:
    return float(xp.finfo(like.dtype).eps)


def indices(size: int) -> Array:
    return xp.arange(size, dtype=np.int32)


def first_largest(v: Array) -> Array:
    """As a mask."""
    return indices(v.size) == xp.argmax(v).astype(np.int32)


def row_of(a: Array, k: Array) -> Array:
    if engine.is_numpy:
        return a[k]
    return lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)


def with_rows(a: Array, first: Array, rows: Array) -> Array:
    """`a`, with these rows in place of its own from the `first` on."""
    if not engine.is_numpy:
        return lax.dynamic_update_slice_in_dim(a, rows, first, 0, allow_negative_indices=False)
    copy: Any = np.array(a)
    copy[first : first + len(rows)] = rows
    return copy


def combined_at(how: str, size: int, index: Any, values: Array) -> Array:
    """For each k below `size`, the sum ("add") or the "max" of 0 and the values with that index."""
    zeros: Any = xp.zeros((size + 1, *values.shape[1:]), values.dtype)  # with a place for padding
    if not engine.is_numpy:
        return getattr(zeros.at[index], how)(values)[:size]
    ufunc: Any = np.add if how == "add" else np.maximum
    width = zeros[0].size  # NumPy is ten times quicker with one axis
    places = index if values.ndim == 1 else index[:, None] * width + np.arange(width)
    ufunc.at(zeros.reshape(-1), places.ravel(), values.ravel())
    return zeros[:size]


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees, on a scalar condition. A leaf that they share is not copied."""
    if engine.is_numpy:
        return if_true if condition else if_false

    def choose(a: Array, b: Array) -> Array:
        alike = jax.typeof(a) == jax.typeof(b) and not jnp.ndim(condition)
        return a if a is b else (lax.select if alike else jnp.where)(condition, a, b)  # quicker

    return jax.tree.map(choose, if_true, if_false)


def barrier(tree: Tree) -> Tree:
    """`tree`, computed one time. XLA would repeat its arithmetic for each result that needs it."""
    return tree if engine.is_numpy else lax.optimization_barrier(tree)


def stop_gradient(tree: Tree) -> Tree:
    return tree if engine.is_numpy else lax.stop_gradient(tree)

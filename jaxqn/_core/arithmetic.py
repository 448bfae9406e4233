"""Arithmetic that keeps full precision on accelerators and makes no NaN of its own."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn._core.sharding import mesh_of

Tree = TypeVar("Tree")

# With more terms, unrolling a sum takes noticeably longer to compile.
_TINY = 3


def is_tiny(a: Array, axis: int = 0) -> bool:
    """Whether to reduce along this axis term by term.

    XLA allocates three buffers for each result of a reduction, at every call of a program and
    even in a branch that is not taken. In a few variables that takes longer than the solve.
    """
    return a.ndim > 0 and 0 < a.shape[axis] <= _TINY and not mesh_of(a)


def total(a: Array, axis: int = 0) -> Array:
    """The sum along an axis."""
    return functools.reduce(lax.add, jnp.unstack(a, axis=axis)) if is_tiny(a, axis) else a.sum(axis)


def largest(v: Array) -> Array:
    return functools.reduce(lax.max, jnp.unstack(v)) if v.ndim == 1 and is_tiny(v) else jnp.max(v)


def dot(a: Array, b: Array) -> Array:
    """The inner product of two vectors."""
    return total(a * b) if a.ndim == 1 else jnp.sum(a * b)


def diagonal(A: Array) -> Array:
    """Of the leading square of A, as a slice. `jnp.diag` takes a gather or a reduction."""
    return A.ravel()[:: A.shape[1] + 1]


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`, without the rounding to fewer bits that a GPU applies to float32 by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def max_norm(v: Array) -> Array:
    """The largest magnitude in v. It serves as a scale, and carries no derivative."""
    return largest(jnp.abs(lax.stop_gradient(v)))


def norm(v: Array) -> Array:
    """‖v‖, for a v whose squares are in range."""
    return jnp.sqrt(jnp.sum(v * v))


def two_norm(v: Array) -> Array:
    """‖v‖, even where vᵀv would overflow or underflow."""
    size = max_norm(v)
    return size * sqrt(dot(divide(v, size), divide(v, size)))


@jax.custom_jvp
def _divide(a: ArrayLike, b: Array) -> Array:
    """a / b, and 0 where b is 0."""
    return jnp.divide(a, jnp.where(b == 0, jnp.inf, b))


@_divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # JAX's own rule forms b⁻², which overflows as steps shrink near a solution.
    (a, b), (da, db) = primals, tangents
    quotient = divide(a, b)
    return quotient, (da - quotient * db) / jnp.where(b == 0, jnp.inf, b)


divide = jax.jit(_divide)  # so that it is traced once


def sqrt(a: Array) -> Array:
    """The square root, and 0 with a zero derivative where rounding left a ≤ 0."""
    positive = a > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, a, 1)), 0)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on two pytrees. A leaf that they share is not copied."""

    def choose(a: Array, b: Array) -> Array:
        alike = jax.typeof(a) == jax.typeof(b) and not jnp.ndim(condition)
        return a if a is b else (lax.select if alike else jnp.where)(condition, a, b)  # quicker

    return jax.tree.map(choose, if_true, if_false)


def barrier(tree: Tree) -> Tree:
    """`tree`, computed one time. XLA would repeat its arithmetic for each result that needs it."""
    return lax.optimization_barrier(tree)

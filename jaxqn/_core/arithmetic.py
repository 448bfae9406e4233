"""Arithmetic that keeps full precision on accelerators and makes no NaN of its own."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def dot(a: Array, b: Array) -> Array:
    """The inner product of two vectors."""
    return jnp.sum(a * b)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`, without the rounding to fewer bits that a GPU applies to float32 by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def max_norm(v: Array) -> Array:
    """The largest magnitude in v. It serves as a scale, and carries no derivative."""
    return jnp.max(jnp.abs(lax.stop_gradient(v)))


def two_norm(v: Array) -> Array:
    """‖v‖, even where vᵀv would overflow or underflow."""
    size = max_norm(v)
    return size * sqrt(dot(divide(v, size), divide(v, size)))


@jax.custom_jvp
def divide(a: ArrayLike, b: Array) -> Array:
    """a / b, and 0 where b is 0."""
    return jnp.divide(a, jnp.where(b == 0, jnp.inf, b))


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # JAX's own rule forms b⁻², which overflows as steps shrink near a solution.
    (a, b), (da, db) = primals, tangents
    quotient = divide(a, b)
    return quotient, (da - quotient * db) / jnp.where(b == 0, jnp.inf, b)


def sqrt(a: Array) -> Array:
    """The square root, and 0 with a zero derivative where rounding left a ≤ 0."""
    positive = a > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, a, 1)), 0)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on two pytrees. A leaf that they share is not copied."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def barrier(tree: Tree) -> Tree:
    """`tree`, computed one time. XLA would repeat its arithmetic for each result that needs it.

    That slows compiling, and past 1000 operations a call on a CPU goes through a thread pool.
    """
    return lax.optimization_barrier(tree)

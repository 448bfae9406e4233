"""Factorisations for least squares. Those by orthogonalisation never square κ(J), as JᵀJ does.

A call to LAPACK, or a product of two matrices, would break up the one kernel of a small solve.
Small tables of indices are NumPy's, since XLA would compile a kernel to fill each.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxqn._core.arithmetic import Tree, barrier, diagonal, divide, matmul
from jaxqn._core.sharding import on_mesh, tables

# With more columns LAPACK is the faster. With more rows XLA makes no single kernel anyway.
_FEW_COLUMNS, _FEW_ROWS = 10, 4095

# A tall J is factored this many rows at a time, which fit the cache and spare a copy of J.
_BLOCK = 4096


def gram(columns: Array) -> Array:
    """JᵀJ, from Jᵀ."""
    n, m = columns.shape
    if n > _FEW_COLUMNS or m > _FEW_ROWS:
        return matmul(columns, columns.T)
    return jnp.stack([matmul(columns, column) for column in columns])


def solve_definite(A: Array, b: Array) -> tuple[Array, Array]:
    """A⁻¹b, and the pivots of A. They are all positive only if A is positive definite."""
    if len(A) > _FEW_COLUMNS:
        L = jnp.linalg.cholesky(A)
        return cho_solve((L, True), b), jnp.diag(L) ** 2
    M, index = jnp.concatenate([A, b[:, None]], axis=1), jnp.arange(len(A))
    for k in range(len(A)):  # Gauss and Jordan's elimination
        M -= jnp.outer(jnp.where(index == k, 0, M[:, k] / M[k, k]), M[k])
    pivots = diagonal(M)
    return M[:, -1] / pivots, pivots


def triangular_factor(columns: Array, in_kernel: bool = True) -> Array:
    """R of J = QR, an n × n matrix, from Jᵀ. Outside a kernel, LAPACK is quicker to compile."""
    n, m = columns.shape
    if m > 2 * max(_BLOCK, 8 * n):
        return _by_blocks(columns, max(_BLOCK, 8 * n))
    if n > _FEW_COLUMNS or m > _FEW_ROWS or not in_kernel:
        return _householder(columns)
    if columns.dtype.itemsize == 8:
        return _gram_schmidt(columns)
    scale = jnp.sum(jnp.abs(columns), axis=1)  # so that no square leaves the range of float32
    return _gram_schmidt(columns * divide(1.0, scale)[:, None]) * scale[None]


def _householder(columns: Array) -> Array:
    R = jnp.linalg.qr(columns.T, mode="r")
    return jnp.pad(R, ((0, len(columns) - len(R)), (0, 0)))


def _by_blocks(columns: Array, size: int) -> Array:
    """The factors of blocks of rows, stacked, have the factor of the whole."""
    n, m = columns.shape
    block = lambda k: _householder(lax.dynamic_slice_in_dim(columns, k * size, size, axis=1))
    stacked = lax.map(block, jnp.arange(m // size)).reshape(-1, n)
    rest = columns[:, m - m % size :]
    return triangular_factor(jnp.concatenate([stacked.T, rest], axis=1), in_kernel=False)


def _gram_schmidt(columns: Array) -> Array:
    index = tables().arange(len(columns), dtype=np.int32)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, R = carry
        products = matmul(rest, column := _row(rest, k))
        square = _row(products, k)
        shares = jnp.where(index >= k, products * divide(1.0, square), 0)
        R = lax.dynamic_update_index_in_dim(
            R, shares * jnp.sqrt(square), k, 0, allow_negative_indices=False
        )
        return rest - jnp.outer(shares, column), R

    first = columns, jnp.zeros((index.size, index.size), columns.dtype)
    return _rolled(index.size, eliminate, first)[1]


def inverse_factor(R: Array, damping: Array, S: Array) -> Array:
    """F with FᵀF = (RᵀR + diag(damping) + S)⁻¹. It is not finite unless that is definite."""
    if len(R) <= _FEW_COLUMNS:
        damped = S + jnp.where(tables().eye(len(R), dtype=bool), damping[None], 0)
        return _conjugate_directions(R, damped)
    identity = jnp.eye(len(R), dtype=R.dtype)
    damped = jnp.linalg.qr(jnp.concatenate([R, jnp.diag(jnp.sqrt(damping))]), mode="r")
    F = solve_triangular(damped, identity, trans="T")

    def with_secant_term() -> Array:
        L = jnp.linalg.cholesky(identity + matmul(F, matmul(S, F.T)))
        return solve_triangular(L, F, lower=True)

    return lax.cond(jnp.any(S != 0), with_secant_term, lambda: F)


def _conjugate_directions(R: Array, S: Array) -> Array:
    """Gram and Schmidt's process on the unit vectors p, each carried with Rp and Sp."""
    n, index = len(R), tables().arange(len(R), dtype=np.int32)

    def eliminate(k: Array, rows: Array) -> Array:
        row = _row(rows, k)
        products = jnp.sum(
            rows[:, n : 2 * n] * row[None, n : 2 * n] + rows[:, :n] * row[None, 2 * n :], axis=1
        )
        curvature = _row(products, k)
        rest = rows - jnp.outer(jnp.where(index > k, products * (1 / curvature), 0), row)
        return jnp.where(index[:, None] == k, row[None] * lax.rsqrt(curvature), rest)

    rows = jnp.concatenate([tables().eye(n, dtype=R.dtype), R.T, S], axis=1)
    return _rolled(n, eliminate, rows)[:, :n]


def _rolled(count: int, body: Callable[[Array, Tree], Tree], first: Tree) -> Tree:
    """A loop whose length is hidden, since it would take long to compile unrolled."""
    start, stop, first = on_mesh((jnp.int32(0), barrier(jnp.int32(count)), first))
    return lax.fori_loop(start, stop, body, first)


def _row(a: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)

"""Factorisations for least squares. Those by orthogonalisation never square κ(J), as JᵀJ does.

A call to LAPACK, or a product of two matrices, would break up the one kernel of a small solve.
Small tables of indices are NumPy's, since XLA would compile a kernel to fill each.
"""

from collections.abc import Callable
from typing import Any

import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jax import Array, lax

from jaxqn._core.arithmetic import (
    barrier,
    diagonal,
    divide,
    indices,
    matmul,
    row_of,
    rsqrt,
    with_rows,
)
from jaxqn._core.control import branch, each, fori_loop
from jaxqn._core.engine import Tree, engine, xp
from jaxqn._core.sharding import on_mesh, tables

# With more columns LAPACK is the faster. With more rows XLA makes no single kernel anyway.
_FEW_COLUMNS, _FEW_ROWS = 10, 4095

# A tall J is factored this many rows at a time, which fit the cache and spare a copy of J.
_BLOCK = 4096


def _fits_kernel(n: int, m: int = 0) -> bool:
    return not engine.is_numpy and n <= _FEW_COLUMNS and m <= _FEW_ROWS


def solve_triangular(A: Array, b: Array, trans: Any = 0, lower: bool = False) -> Array:
    """A singular A gives NaN or inf."""
    if not engine.is_numpy:
        return jax.scipy.linalg.solve_triangular(A, b, trans, lower)
    solve = scipy.linalg.get_lapack_funcs("trtrs", (A, b))
    z, singular = solve(A, b, lower, bool(trans))
    return z * np.nan if singular else z


def lu_factor(A: Array) -> tuple[Array, Array]:
    if not engine.is_numpy:
        return jax.scipy.linalg.lu_factor(A)
    return scipy.linalg.get_lapack_funcs("getrf", (A,))(A)[:2]


def lu_solve(factors: tuple[Array, Array], b: Array, trans: int = 0) -> Array:
    return (scipy if engine.is_numpy else jax.scipy).linalg.lu_solve(
        factors, b, trans, False, False
    )


def gram(columns: Array) -> Array:
    """JᵀJ, from Jᵀ."""
    n, m = columns.shape
    if not _fits_kernel(n, m):
        return matmul(columns, columns.T)
    return xp.stack([matmul(columns, column) for column in columns])


def solve_definite(A: Array, b: Array) -> tuple[Array, Array]:
    """A⁻¹b, and the pivots of A. They are all positive only if A is positive definite."""
    if not _fits_kernel(len(A)):
        L = xp.linalg.cholesky(A)
        return solve_triangular(L, solve_triangular(L, b, lower=True), "T", True), diagonal(L) ** 2
    M, index = xp.concatenate([A, b[:, None]], axis=1), xp.arange(len(A))
    for k in range(len(A)):  # Gauss and Jordan's elimination
        M = M - xp.outer(xp.where(index == k, 0, M[:, k] / M[k, k]), M[k])
    pivots = diagonal(M)
    return M[:, -1] / pivots, pivots


def triangular_factor(columns: Array, in_kernel: bool = True) -> Array:
    """R of J = QR, an n × n matrix, from Jᵀ. Outside a kernel, LAPACK is quicker to compile."""
    n, m = columns.shape
    if m > 2 * max(_BLOCK, 8 * n):
        return _by_blocks(columns, max(_BLOCK, 8 * n))
    if not (in_kernel and _fits_kernel(n, m)):
        return _householder(columns)
    if columns.dtype.itemsize == 8:
        return _gram_schmidt(columns)
    scale = xp.sum(xp.abs(columns), axis=1)  # so that no square leaves the range of float32
    return _gram_schmidt(columns * divide(1.0, scale)[:, None]) * scale[None]


def _householder(columns: Array) -> Array:
    R = xp.linalg.qr(columns.T, mode="r")
    return xp.pad(R, ((0, missing), (0, 0))) if (missing := len(columns) - len(R)) else R


def _by_blocks(columns: Array, size: int) -> Array:
    """The factors of blocks of rows, stacked, have the factor of the whole."""
    n, m = columns.shape

    def block(first: Array) -> Array:
        if engine.is_numpy:
            return columns[:, first : first + size]
        return lax.dynamic_slice_in_dim(columns, first, size, axis=1)

    stacked = each(lambda k: _householder(block(k * size)), indices(m // size)).reshape(-1, n)
    rest = columns[:, m - m % size :]
    return triangular_factor(xp.concatenate([stacked.T, rest], axis=1), in_kernel=False)


def _gram_schmidt(columns: Array) -> Array:
    index = tables().arange(len(columns), dtype=np.int32)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, R = carry
        products = matmul(rest, column := row_of(rest, k))
        square = row_of(products, k)
        shares = xp.where(index >= k, products * divide(1.0, square), 0)
        R = with_rows(R, k, (shares * xp.sqrt(square))[None])
        return rest - xp.outer(shares, column), R

    first = columns, xp.zeros((index.size, index.size), columns.dtype)
    return _rolled(index.size, eliminate, first)[1]


def inverse_factor(R: Array, damping: Array, S: Array) -> Array:
    """F with FᵀF = (RᵀR + diag(damping) + S)⁻¹. It is not finite unless that is definite."""
    if _fits_kernel(len(R)):
        damped = S + xp.where(tables().eye(len(R), dtype=bool), damping[None], 0)
        return _conjugate_directions(R, damped)
    identity = xp.eye(len(R), dtype=R.dtype)
    damped = xp.linalg.qr(xp.concatenate([R, xp.diag(xp.sqrt(damping))]), mode="r")
    # With the signs that `_conjugate_directions` gives, so that both engines perturb a step alike.
    F = xp.sign(diagonal(damped))[:, None] * solve_triangular(damped, identity, trans="T")

    def with_secant_term() -> Array:
        L = xp.linalg.cholesky(identity + matmul(F, matmul(S, F.T)))
        return solve_triangular(L, F, lower=True)

    return branch(xp.any(S != 0), with_secant_term, lambda: F)


def _conjugate_directions(R: Array, S: Array) -> Array:
    """Gram and Schmidt's process on the unit vectors p, each carried with Rp and Sp."""
    n, index = len(R), tables().arange(len(R), dtype=np.int32)

    def eliminate(k: Array, rows: Array) -> Array:
        row = row_of(rows, k)
        products = xp.sum(
            rows[:, n : 2 * n] * row[None, n : 2 * n] + rows[:, :n] * row[None, 2 * n :], axis=1
        )
        curvature = row_of(products, k)
        rest = rows - xp.outer(xp.where(index > k, products * (1 / curvature), 0), row)
        return xp.where(index[:, None] == k, row[None] * rsqrt(curvature), rest)

    rows = xp.concatenate([tables().eye(n, dtype=R.dtype), R.T, S], axis=1)
    return _rolled(n, eliminate, rows)[:, :n]


def _rolled(count: int, body: Callable[[Array, Tree], Tree], first: Tree) -> Tree:
    """A loop whose length is hidden, since it would take long to compile unrolled."""
    start, stop = on_mesh((xp.int32(0), barrier(xp.int32(count))))
    return fori_loop(start, stop, body, first)

"""Triangular factors by orthogonalisation, which never forms JᵀJ and so never squares κ(J).

A call to LAPACK would break up the one kernel of a small solve, so small ones are unrolled.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn._core.arithmetic import divide, matmul
from jaxqn._core.reduction import sums

# More columns take too long to compile unrolled. With more rows XLA makes no single kernel anyway.
_FEW_COLUMNS, _FEW_ROWS = 10, 4095

# A tall J is factored this many rows at a time, which fit the cache and spare a copy of J.
_BLOCK = 4096


def triangular_factor(columns: Array) -> Array:
    """R of J = QR, an n × n matrix, from Jᵀ."""
    n, m = columns.shape
    if m > 2 * max(_BLOCK, 8 * n):
        return _by_blocks(columns, max(_BLOCK, 8 * n))
    if n > _FEW_COLUMNS or m > _FEW_ROWS:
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
    return triangular_factor(jnp.concatenate([stacked.T, columns[:, m - m % size :]], axis=1))


def _gram_schmidt(columns: Array) -> Array:
    rows = []
    for k in range(len(columns)):
        products = matmul(columns, columns[0])
        shares = products * divide(1.0, products[0])
        rows.append(jnp.pad(shares * jnp.sqrt(products[0]), (k, 0)))
        columns = columns[1:] - jnp.outer(shares[1:], columns[0])
    return jnp.stack(rows)


def inverse_factor(R: Array, diagonal: Array, S: Array) -> Array:
    """F with FᵀF = (RᵀR + diag(diagonal) + S)⁻¹. It is not finite unless that is definite."""
    if len(R) <= _FEW_COLUMNS:
        return _conjugate_directions(R, S + jnp.diag(diagonal))
    identity = jnp.eye(len(R), dtype=R.dtype)
    damped = jnp.linalg.qr(jnp.concatenate([R, jnp.diag(jnp.sqrt(diagonal))]), mode="r")
    F = solve_triangular(damped, identity, trans="T")

    def with_secant_term() -> Array:
        L = jnp.linalg.cholesky(identity + matmul(F, matmul(S, F.T)))
        return solve_triangular(L, F, lower=True)

    return lax.cond(jnp.any(S != 0), with_secant_term, lambda: F)


def _conjugate_directions(R: Array, S: Array) -> Array:
    """Gram and Schmidt's process on the unit vectors p, each carried with Rp and Sp."""
    rest, found = [*zip(jnp.eye(len(R), dtype=R.dtype), R.T, S, strict=True)], []
    while rest:
        p, Rp, Sp = rest[0]
        curvature, *products = sums(*(Rq * Rp + q * Sp for q, Rq, _ in rest))
        found.append(p * lax.rsqrt(curvature))
        shares = [product * (1 / curvature) for product in products]
        rest = [
            (q - c * p, Rq - c * Rp, Sq - c * Sp)
            for (q, Rq, Sq), c in zip(rest[1:], shares, strict=True)
        ]
    return jnp.stack(found)

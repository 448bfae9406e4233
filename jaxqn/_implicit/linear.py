"""Solving with the Hessian at a minimum, which may be singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import divide, dot, matmul, max_norm
from jaxqn._implicit.options import Implicit

Map = Callable[[Array], Array]

# An eigenvalue below this many rounding units of the largest counts as zero.
_RANK_CUTOFF = 8

# How far to move, relative to x, to see whether f ignores a direction. Far enough that a
# quartic stands out from float32 rounding.
_EXCURSION = 0.05


class Local(NamedTuple):
    """The problem near its minimum. Variables held by a bound have zeros throughout."""

    x: Array
    gradient: Map
    hessian: Map
    coupling: Array  # how the gradient moves under one arbitrary change of the parameters
    eps: float


def arbitrary(like: Array, seed: int = 0) -> Array:
    """Fixed entries between 1 and 2 with no pattern that a problem is likely to share."""
    index = jnp.arange(like.size).reshape(like.shape).astype(like.dtype)
    return jnp.ones_like(like) + (1 + jnp.sin(index + 1 + seed / 7)) / 2


def unused_variables(local: Local, free: Array) -> tuple[Array, Array]:
    """The variables whose row of the Hessian is zero, and whether f truly ignores them."""
    unused = free & (local.hessian(arbitrary(local.x)) == 0)
    excursion = jnp.where(unused, _EXCURSION**2 * (jnp.abs(local.x) + 1), 0)
    felt = (local.gradient(local.x + excursion) != 0) | (local.coupling != 0)
    return unused, ~jnp.any(unused & felt)


def factored(local: Local) -> tuple[Map, Array]:
    """The pseudo-inverse, and whether f ignores the directions that it leaves out."""
    x, eps = local.x, local.eps
    hessian = jax.vmap(local.hessian)(jnp.eye(x.size, dtype=x.dtype))
    # A unit diagonal keeps the units of the variables out of the rank decision.
    root = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    scale = divide(1.0, root)
    values, vectors = jnp.linalg.eigh(scale[:, None] * hessian * scale[None, :])
    null = jnp.abs(values) <= _RANK_CUTOFF * eps * max_norm(values)

    def solve(b: Array) -> Array:
        inverse = divide(1.0, jnp.where(null, 0, values))
        return scale * matmul(vectors, inverse * matmul(scale * b, vectors))

    v = scale * matmul(vectors, jnp.where(null, arbitrary(x), 0))
    v = _EXCURSION * divide(v, max_norm(v / (jnp.abs(x) + 1)))
    g = local.gradient(x)
    straight = local.gradient(x + v) - g
    # A valley floor may curve. One Newton step returns to it, but does not flatten a quartic.
    returned = local.gradient(x + v - solve(straight)) - g
    length = jnp.linalg.norm(root * v)
    flat = jnp.abs(dot(v, returned)) <= eps**0.5 * length**2 + jnp.abs(dot(v, straight)) / 10
    pull = jnp.linalg.norm(scale * local.coupling)
    uncoupled = jnp.abs(dot(v, local.coupling)) <= eps ** (1 / 3) * length * pull
    return solve, (length == 0) | (flat & uncoupled)


def iterative(local: Local, preconditioner: Map | None, options: Implicit) -> Map:
    """Conjugate gradients. A solve that does not converge gives NaN."""
    rtol = options.rtol or local.eps ** (2 / 3)
    max_iter = options.max_iter or min(10 * local.x.size, 10_000)
    # The true residual stalls at eps times the condition number, above the recursive one.
    acceptable = max(10 * rtol, local.eps ** (1 / 3))

    def solve(b: Array) -> Array:
        size = max_norm(b)
        b = divide(b, size)
        z = _conjugate_gradients(local.hessian, preconditioner or (lambda r: r), b, rtol, max_iter)
        residual = local.hessian(z) - b
        solved = dot(residual, residual) <= acceptable**2 * dot(b, b)
        return jnp.where(solved, size * z, jnp.nan)

    return solve


def _conjugate_gradients(A: Map, M: Map, b: Array, rtol: float, max_iter: int) -> Array:
    # jax.scipy's version refuses vectors that are sharded over an explicit axis.
    def unsolved(carry: tuple) -> Array:
        _, r, _, _, count = carry
        return (dot(r, r) > target) & (count < max_iter)

    def improve(carry: tuple) -> tuple:
        z, r, p, previous, count = carry
        Mr = M(r)
        rMr = dot(r, Mr)
        p = Mr + divide(rMr, previous) * p
        Ap = A(p)
        alpha = divide(rMr, dot(p, Ap))
        return z + alpha * p, r - alpha * Ap, p, rMr, count + 1

    target, zeros = rtol**2 * dot(b, b), jnp.zeros_like(b)
    return lax.while_loop(unsolved, improve, (zeros, b, zeros, 0 * target, jnp.int32(0)))[0]

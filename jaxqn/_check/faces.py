"""Whether vᵀAv < 0 anywhere in the cone Wv ≥ 0, by branching on the cone's faces.

If a face holds such a v and no smaller face does, the negative directions in its span cannot cross
its boundary. So any one of them will do, with the right sign.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import divide, epsilon, largest, total
from jaxqn._core.sharding import on_mesh, tables


class _Node(NamedTuple):
    depths: Array  # at which each wall was held; negative once that has failed, and 0 if never
    v: Array
    found: Array
    done: Array


def negative_direction(A: Array, walls: Array) -> tuple[Array, Array]:
    """v, and whether there is one. The rows of `walls` have norm 1 or 0."""
    noise = epsilon(A) ** 0.5 / 10

    def visit(node: _Node) -> _Node:
        depths = node.depths
        v, negative = _on_face(A, walls, depths > 0, noise)
        slacks = total(walls * v[None], axis=1)
        sign = jnp.where(total(slacks) < 0, -1, 1).astype(v.dtype)
        slacks = jnp.where(jnp.abs(slacks) > noise * largest(jnp.abs(v)), sign * slacks, 0)
        found, untried = negative & jnp.all(slacks >= 0), (depths == 0) & (slacks != 0)

        worst = _first_largest(jnp.where(untried, -slacks, -jnp.inf))
        deeper = jnp.where(worst, largest(jnp.abs(depths)) + 1, depths)
        last = largest(depths)
        back = jnp.where(jnp.abs(depths) > last, 0, jnp.where(depths == last, -last, depths))
        descends = negative & jnp.any(untried)
        done = found | (~descends & (last <= 0))
        return _Node(jnp.where(descends, deeper, back), sign * v, found, done)

    no = jnp.bool_(False)
    root = _Node(jnp.zeros(len(walls), jnp.int32), jnp.zeros_like(A[0]), no, no)
    _, v, found, _ = lax.while_loop(lambda node: ~node.done, visit, on_mesh(root))
    return v, found


def _on_face(A: Array, walls: Array, held: Array, noise: float) -> tuple[Array, Array]:
    """The same on the walls that are `held`, whatever the others.

    Gauss's elimination takes a basis B along those walls, and then makes its rows conjugate.
    """

    def curvatures(B: Array, BA: Array) -> Array:
        return total(B * BA, axis=1)

    def eliminate(carry: tuple) -> tuple:
        B, BA, left = carry
        wall, highest = _first_largest(left.astype(A.dtype)), _first_largest(curvatures(B, BA))
        along = total(B * _row(walls, wall)[None], axis=1)
        along = jnp.where(jnp.abs(along) > noise, along, 0)
        a = jnp.where(jnp.any(left), along, total(BA * _row(B, highest)[None], axis=1))
        pivot = jnp.where(jnp.any(left), _first_largest(jnp.abs(a)), highest)
        shares = divide(a, total(jnp.where(pivot, a, 0)))
        gone = (pivot & (a != 0))[:, None] | (pivot & ~jnp.any(left))[:, None]
        B, BA = (jnp.where(gone, 0, M - jnp.outer(shares, _row(M, pivot))) for M in (B, BA))
        return B, BA, left & ~wall

    def unfinished(carry: tuple) -> Array:
        found = curvatures(*carry[:2])
        return jnp.any(carry[2]) | (jnp.all(found >= 0) & jnp.any(found > 0))

    identity = jnp.asarray(tables().eye(len(A), dtype=A.dtype))
    B, BA, _ = lax.while_loop(unfinished, eliminate, on_mesh((identity, A, held)))
    falls = divide(-curvatures(B, BA), curvatures(B, B))
    return _row(B, _first_largest(falls)), largest(falls) > 0


def _row(matrix: Array, which: Array) -> Array:
    return total(jnp.where(which[:, None], matrix, 0))


def _first_largest(v: Array) -> Array:
    """As a mask."""
    return lax.iota(jnp.int32, v.size) == jnp.argmax(v).astype(jnp.int32)

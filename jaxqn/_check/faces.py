"""Whether vᵀAv < 0 anywhere in the cone Wv ≥ 0, by branching on the cone's faces.

If a face holds such a v and no smaller face does, the negative directions in its span cannot cross
its boundary. So any one of them will do, with the right sign.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, epsilon, first_largest, largest, total
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._core.sharding import tables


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
        sign = xp.where(total(slacks) < 0, -1, 1).astype(v.dtype)
        # However little v crosses a wall that is not held, that may be all of its descent.
        slacks = xp.where(depths > 0, 0, sign * slacks)
        found, untried = negative & xp.all(slacks >= 0), (depths == 0) & (slacks != 0)

        worst = first_largest(xp.where(untried, -slacks, -xp.inf))
        deeper = xp.where(worst, largest(xp.abs(depths)) + 1, depths)
        last = largest(depths)
        back = xp.where(xp.abs(depths) > last, 0, xp.where(depths == last, -last, depths))
        descends = negative & xp.any(untried)
        done = found | (~descends & (last <= 0))
        return _Node(xp.where(descends, deeper, back), sign * v, found, done)

    no = xp.bool_(False)
    root = _Node(xp.zeros(len(walls), xp.int32), xp.zeros_like(A[0]), no, no)
    _, v, found, _ = while_loop(lambda node: ~node.done, visit, root)
    return v, found


def _on_face(A: Array, walls: Array, held: Array, noise: float) -> tuple[Array, Array]:
    """The same on the walls that are `held`, whatever the others.

    Gauss's elimination takes a basis B along those walls, and then makes its rows conjugate.
    """

    def curvatures(B: Array, BA: Array) -> Array:
        return total(B * BA, axis=1)

    def eliminate(carry: tuple) -> tuple:
        B, BA, left = carry
        wall, highest = first_largest(left.astype(A.dtype)), first_largest(curvatures(B, BA))
        along = total(B * _row(walls, wall)[None], axis=1)
        along = xp.where(xp.abs(along) > noise, along, 0)
        a = xp.where(xp.any(left), along, total(BA * _row(B, highest)[None], axis=1))
        pivot = xp.where(xp.any(left), first_largest(xp.abs(a)), highest)
        shares = divide(a, total(xp.where(pivot, a, 0)))
        gone = (pivot & (a != 0))[:, None] | (pivot & ~xp.any(left))[:, None]
        B, BA = (xp.where(gone, 0, M - xp.outer(shares, _row(M, pivot))) for M in (B, BA))
        return B, BA, left & ~wall

    def unfinished(carry: tuple) -> Array:
        found = curvatures(*carry[:2])
        return xp.any(carry[2]) | (xp.all(found >= 0) & xp.any(found > 0))

    identity = xp.asarray(tables().eye(len(A), dtype=A.dtype))
    B, BA, _ = while_loop(unfinished, eliminate, (identity, A, held))
    falls = divide(-curvatures(B, BA), curvatures(B, B))
    return _row(B, first_largest(falls)), largest(falls) > 0


def _row(matrix: Array, which: Array) -> Array:
    return total(xp.where(which[:, None], matrix, 0))

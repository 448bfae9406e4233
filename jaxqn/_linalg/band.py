"""The Cholesky factor of a semidefinite matrix that is known by its products, if it has a band."""

from typing import NamedTuple

from jax import Array, lax

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import epsilon, two_norm
from jaxqn._core.control import each, fori_loop
from jaxqn._core.engine import compiled, xp
from jaxqn._linalg.inverse import Map

# Entries on each side of the diagonal: enough for a penalty on differences of the eighth order.
_SIDE = 8
_WIDTH = 2 * _SIDE + 1

PRODUCTS = _WIDTH + 1

# The diagonal is raised by this many roundings, so that the factor exists.
_ROUNDINGS = 10.0


class Band(NamedTuple):
    """A lower triangle L. Row i of `rows` holds Lᵢⱼ for j from i − _SIDE to i."""

    rows: Array

    @classmethod
    def blank(cls, like: Array) -> "Band":
        return cls(xp.ones((like.size, _SIDE + 1), like.dtype))

    @classmethod
    def of(cls, A: Map, like: Array) -> tuple["Band", Array]:
        """With LLᵀ = A, and whether that holds. Columns that share no row are probed together."""
        i, v = xp.arange(like.size), arbitrary(like, 0)
        probe = lambda k: A(xp.where(k == _WIDTH, v, i % _WIDTH == k))
        products = each(probe, xp.arange(PRODUCTS))
        j = i[:, None] + xp.arange(-_SIDE, _SIDE + 1)
        entries = xp.where((j >= 0) & (j < like.size), products[j % _WIDTH, i[:, None]], 0)
        misfit = xp.sum(entries * v[xp.clip(j, 0, like.size - 1)], axis=1) - products[_WIDTH]
        exact = two_norm(misfit) <= epsilon(like) ** 0.5 * two_norm(products[_WIDTH])
        rows = _cholesky(entries[:, : _SIDE + 1])
        return cls(rows), exact & xp.all(xp.isfinite(rows))

    @compiled
    def solve(self, b: Array) -> Array:
        """L⁻¹b."""

        def substitute(before: Array, row_and_b: tuple[Array, Array]) -> tuple[Array, Array]:
            row, b = row_and_b
            x = (b - xp.sum(row[:-1] * before)) / row[-1]
            return xp.append(before[1:], x), x

        return lax.scan(substitute, xp.zeros(_SIDE, b.dtype), (self.rows, b))[1]

    @compiled
    def solve_transposed(self, b: Array) -> Array:
        """L⁻ᵀb."""

        def substitute(taken: Array, row_and_b: tuple[Array, Array]) -> tuple[Array, Array]:
            row, b = row_and_b
            x = (b - taken[-1]) / row[-1]
            return xp.append(0, taken[:-1]) + x * row[:-1], x

        return lax.scan(substitute, xp.zeros(_SIDE, b.dtype), (self.rows, b), reverse=True)[1]


@compiled
def _cholesky(lower: Array) -> Array:
    def next_row(before: Array, a: Array) -> tuple[Array, Array]:
        def entry(k: Array, row: Array) -> Array:
            # Row k of `before` ends on the diagonal at this entry's column.
            shared = xp.sum(row * xp.roll(before[k], k - _SIDE))
            return row.at[k].set((a[k] - shared) / before[k, -1])

        row = fori_loop(0, _SIDE, entry, xp.zeros_like(a))
        shift = _ROUNDINGS * epsilon(a) * a[-1]
        pivot = xp.maximum(a[-1] - xp.sum(row * row), 0) + shift
        row = row.at[-1].set(xp.where(pivot > 0, xp.sqrt(pivot), 1))
        return xp.concatenate([before[1:], row[None]]), row

    return lax.scan(next_row, xp.ones((_SIDE, _SIDE + 1), lower.dtype), lower)[1]

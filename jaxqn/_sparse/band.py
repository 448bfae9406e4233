"""LDLᵀ of a symmetric band that is indefinite, as one loop of fixed shapes.

With pivoting, each step admits the next column to a small pool, and eliminates one direction u from
that. As in Bunch and Parlett's method it takes the entry that is largest beside its rows. For an
entry off the diagonal u is eₚ ± e_q, which does the work of a 2 × 2 pivot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import epsilon, row_of
from jaxqn._core.control import rarely
from jaxqn._core.engine import compiled

# Columns wait in the pool while they couple only to later ones, as many as there are states in a
# control problem. That is under half the width, and in a dense matrix this many are choice enough.
_LARGEST_POOL = 32

# The sign of a pivot is sure if that is this many times the rounding of the largest entry.
_CLEAR = 10.0


class Step(NamedTuple):
    admitted: Array  # 1 at the place in the pool that the next column takes
    u: Array
    pivot: Array
    of_pool: Array  # L's entries
    of_later: Array


def factor(table: Array, try_in_order: bool) -> Step:
    """Each row of the table is a column of the matrix, from its diagonal down."""
    if not try_in_order:
        return _pivoted(table)
    steps, is_stable = _in_order(table)
    return rarely(~is_stable, lambda: _pivoted(table), steps)


@compiled
def _in_order(table: Array) -> tuple[Step, Array]:
    """Without pivoting, which is four times as quick. No entry may grow far, and none be lost."""
    width, size, eps = table.shape[1], _pool(table), epsilon(table)

    def eliminate(carry: tuple, column: Array) -> tuple[tuple, tuple]:
        column = column - carry[0][0]
        L = column[1:] / column[0]
        taken = jnp.pad(carry[0][1:, 1:] + L[:, None] * column[None, 1:], (0, 1))
        return (taken, jnp.maximum(carry[1], jnp.abs(L * column[1:]))), (column[0], L)

    zeros = jnp.zeros_like(table, shape=(width, width))
    (_, growths), (d, L) = lax.scan(eliminate, (zeros, zeros[0, 1:]), table)
    growth = jnp.max(growths)
    is_stable = (growth < eps ** (-1 / 3)) & (jnp.min(jnp.abs(d)) > _CLEAR * eps * growth)
    d, L = jnp.pad(d, (0, size - 1), constant_values=1), jnp.pad(L, ((0, size - 1), (0, 0)))
    first = jnp.broadcast_to(jnp.eye(1, size, dtype=d.dtype), (d.size, size))
    return Step(first, first, d, first, L), is_stable


@compiled
def _pivoted(table: Array) -> Step:
    width, size = table.shape[1], _pool(table)
    places = jnp.arange(size, dtype=jnp.int32)

    def eliminate(carry: tuple, column: Array) -> tuple[tuple, Step]:
        C, B, taken, vacant = carry  # among the pool, between later columns and it, among those
        column = column - taken[0]
        own = jnp.where(vacant, column[0], B[0])
        C = jnp.where(vacant[:, None], own[None], jnp.where(vacant[None], own[:, None], C))
        B = jnp.where(vacant[None], column[1:, None], B[1:])
        p, q = _pivot(C, B)
        of_p, of_q = row_of(C, p), row_of(C, q)
        alike = (row_of(of_p, q) < 0) == (row_of(of_p, p) + row_of(of_q, q) < 0)
        sign = jnp.where(alike, 1, -jnp.ones_like(own[0]))
        c, b = of_p + sign * of_q, row_of(B.T, p) + sign * row_of(B.T, q)
        u = jnp.where(places == p, 1, jnp.zeros_like(own)) + jnp.where(places == q, sign, 0)
        d = row_of(c, p) + sign * row_of(c, q)
        step = Step(vacant.astype(d.dtype), u, d, c / d, b / d)
        B = jnp.pad(B - step.of_later[:, None] * c[None], ((0, 1), (0, 0)))
        taken = jnp.pad(taken[1:, 1:] + step.of_later[:, None] * b[None], (0, 1))
        return (C - step.of_pool[:, None] * c[None], B, taken, places == p), step

    # The pool begins with the identity, and columns of 0 flush it at the end.
    zeros = lambda count: jnp.zeros_like(table, shape=(width, count))
    first = jnp.eye(size, dtype=table.dtype), zeros(size), zeros(width), places == 0
    return lax.scan(eliminate, first, jnp.pad(table, ((0, size - 1), (0, 0))))[1]


def _pool(table: Array) -> int:
    return min(table.shape[1] // 2 + 2, _LARGEST_POOL)


def _pivot(C: Array, B: Array) -> tuple[Array, Array]:
    """The larger row comes first and will leave, or the smaller would be lost in its rounding."""
    r = jnp.maximum(jnp.max(jnp.abs(C), axis=0), jnp.max(jnp.abs(B), axis=0))
    r = jnp.maximum(r, jnp.finfo(r.dtype).tiny)
    best = lambda scores: lax.argmax(scores, 0, jnp.int32)
    p = best(jnp.max(jnp.where(r[:, None] <= r[None], jnp.abs(C), 0), axis=0) / r)
    return p, best(jnp.where(r <= row_of(r, p), jnp.abs(row_of(C, p)), 0))


@compiled
def solve(steps: Step, b: Array) -> Array:
    """For the columns of b."""
    size, width = steps.u.shape[1], steps.of_later.shape[1]
    along = lambda v, rows: jnp.sum(v[:, None] * rows, axis=0)

    def down(carry: tuple, both: tuple[Step, Array]) -> tuple[tuple, Array]:
        (pool, taken), (step, own) = carry, both
        pool = jnp.where(step.admitted[:, None] > 0, (own - taken[0])[None], pool)
        y = along(step.u, pool)
        taken = jnp.pad(taken[1:], ((0, 1), (0, 0))) + step.of_later[:, None] * y[None]
        return (pool - step.of_pool[:, None] * y[None], taken), y / step.pivot

    def up(carry: tuple, both: tuple[Step, Array]) -> tuple[tuple, Array]:
        (pool, later), (step, y) = carry, both
        share = y - along(step.of_pool, pool) - along(step.of_later, later)
        pool = pool + step.u[:, None] * share[None]
        z = along(step.admitted, pool)
        pool = jnp.where(step.admitted[:, None] > 0, 0, pool)
        return (pool, jnp.concatenate([z[None], later[:-1]])), z

    blank = tuple(jnp.zeros_like(b, shape=(rows, b.shape[1])) for rows in (size, width))
    y = lax.scan(down, blank, (steps, jnp.pad(b, ((0, size - 1), (0, 0)))))[1]
    return lax.scan(up, blank, (steps, y), reverse=True)[1][: len(b)]

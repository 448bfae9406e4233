"""Coordinates u in which each independent row that is at a limit replaces one variable."""

from typing import NamedTuple

from jax import Array

from jaxqn._bounds import Box, FeasibleSet
from jaxqn._core.arithmetic import divide, epsilon, indices, total
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._core.rounding import ROUNDINGS
from jaxqn._linalg.matrices import combination, row_products, times
from jaxqn._sqp.local import Local


class Basis(NamedTuple):
    """A step s in x is Ts in u, and a step s in u is Eᵀs in x."""

    T: Array
    E: Array
    u: Array  # for a row, the size on which its rounding acts
    lower: Array
    upper: Array
    free: Array  # the variables that no row has replaced

    @classmethod
    def plain(cls, x: Array, box: FeasibleSet, fixed: Array) -> "Basis":
        identity, free = xp.eye(x.size, dtype=x.dtype), ~xp.broadcast_to(fixed, x.shape)
        limits = box[:2] if isinstance(box, Box) else (-xp.inf, xp.inf)
        lower, upper = (xp.where(free, limit, x) for limit in limits)
        return cls(identity, identity, x, lower, upper, free)

    def along(self, here: Local, rank: Array, sides: tuple, units: Array) -> "Basis":
        """By Gauss and Jordan's elimination of the rows of positive `rank`, the highest first.

        `sides` tells which rows are at their lower and which at their upper limit.
        """
        sizes, eps = here.row_sizes(), epsilon(here.x)
        # A variable that a row replaces moves in every probe, so it should be far from its bounds.
        room = xp.minimum(here.x - self.lower, self.upper - here.x)
        freedom = xp.clip(room / units, eps**0.25, 1)

        def eliminate(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
            (T, E, u, lower, upper, free), rank = carry
            chosen = indices(rank.size) == xp.argmax(rank).astype(xp.int32)
            row = combination(chosen.astype(E.dtype), here.A)
            a, error = times(E, row), ROUNDINGS * eps * times(xp.abs(E), xp.abs(row))
            a = xp.where(xp.abs(a) > error, a, 0)
            strength = xp.where(free, xp.abs(a) * units, 0)
            strength = xp.where(strength > eps**0.75 * total(xp.abs(row) * units), strength, 0)
            index = xp.argmax(strength * freedom).astype(xp.int32)
            pivot = (indices(a.size) == index) & (strength > 0)
            # The row is scaled to the unit of the variable that it replaces.
            coefficient = total(xp.where(pivot, a, 0))
            direction = xp.sign(coefficient) * combination(pivot.astype(E.dtype), E)
            scale = divide(1.0, xp.abs(coefficient))
            size = scale * total(xp.where(chosen, sizes, 0))
            below, above = (xp.any(chosen & side) for side in sides)
            rest = E - xp.outer(scale * a, direction)
            rest = xp.where(xp.abs(rest) > ROUNDINGS * eps * xp.abs(E), rest, 0)
            return Basis(
                xp.where(pivot[:, None], scale * row[None], T),
                xp.where(pivot[:, None], direction[None], rest),
                xp.where(pivot, size, u),
                xp.where(pivot, xp.where(below, size, -xp.inf), lower),
                xp.where(pivot, xp.where(above, size, xp.inf), upper),
                free & ~pivot,
            ), xp.where(chosen, 0, rank)

        first = (self, rank)
        return while_loop(lambda carry: xp.any(carry[1] > 0), eliminate, first)[0]

    def normals(self, A: Array, sides: tuple) -> Array:
        """In u, of the rows that are at a limit, pointing inwards."""
        normals, terms = row_products(A, self.E), row_products(xp.abs(A), xp.abs(self.E))
        normals = xp.where(xp.abs(normals) <= ROUNDINGS * epsilon(A) * terms, 0, normals)
        return xp.where(sides[0][:, None], normals, xp.where(sides[1][:, None], -normals, 0))

    def gradient(self, g: Array, terms: Array) -> Array:
        """In u, of a g that is a sum of `terms`."""
        g, error = times(self.E, g), times(xp.abs(self.E), terms)
        return xp.where(xp.abs(g) <= ROUNDINGS * epsilon(g) * error, 0, g)

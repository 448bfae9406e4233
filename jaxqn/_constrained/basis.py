"""Coordinates u in which each independent row that is at a limit replaces one variable."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import Box, FeasibleSet
from jaxqn._constrained.local import Local
from jaxqn._constrained.products import combination, row_products, times
from jaxqn._core.arithmetic import divide, epsilon, total
from jaxqn._core.sharding import on_mesh

# A sum that cancels to this many rounding units of its terms is 0.
_ROUNDINGS = 16.0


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
        identity, free = jnp.eye(x.size, dtype=x.dtype), ~jnp.broadcast_to(fixed, x.shape)
        limits = box[:2] if isinstance(box, Box) else (-jnp.inf, jnp.inf)
        lower, upper = (jnp.where(free, limit, x) for limit in limits)
        return cls(identity, identity, x, lower, upper, free)

    def along(self, here: Local, rank: Array, sides: tuple, units: Array) -> "Basis":
        """By Gauss and Jordan's elimination of the rows of positive `rank`, the highest first.

        `sides` tells which rows are at their lower and which at their upper limit.
        """
        sizes, eps = here.row_sizes(), epsilon(here.x)
        # A variable that a row replaces moves in every probe, so it should be far from its bounds.
        room = jnp.minimum(here.x - self.lower, self.upper - here.x)
        freedom = jnp.clip(room / units, eps**0.25, 1)

        def eliminate(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
            (T, E, u, lower, upper, free), rank = carry
            chosen = lax.iota(jnp.int32, rank.size) == jnp.argmax(rank).astype(jnp.int32)
            row = combination(chosen.astype(E.dtype), here.A)
            a, error = times(E, row), _ROUNDINGS * eps * times(jnp.abs(E), jnp.abs(row))
            a = jnp.where(jnp.abs(a) > error, a, 0)
            strength = jnp.where(free, jnp.abs(a) * units, 0)
            strength = jnp.where(strength > eps**0.75 * total(jnp.abs(row) * units), strength, 0)
            index = jnp.argmax(strength * freedom).astype(jnp.int32)
            pivot = (lax.iota(jnp.int32, a.size) == index) & (strength > 0)
            # The row is scaled to the unit of the variable that it replaces.
            coefficient = total(jnp.where(pivot, a, 0))
            direction = jnp.sign(coefficient) * combination(pivot.astype(E.dtype), E)
            scale = divide(1.0, jnp.abs(coefficient))
            size = scale * total(jnp.where(chosen, sizes, 0))
            below, above = (jnp.any(chosen & side) for side in sides)
            rest = E - jnp.outer(scale * a, direction)
            rest = jnp.where(jnp.abs(rest) > _ROUNDINGS * eps * jnp.abs(E), rest, 0)
            return Basis(
                jnp.where(pivot[:, None], scale * row[None], T),
                jnp.where(pivot[:, None], direction[None], rest),
                jnp.where(pivot, size, u),
                jnp.where(pivot, jnp.where(below, size, -jnp.inf), lower),
                jnp.where(pivot, jnp.where(above, size, jnp.inf), upper),
                free & ~pivot,
            ), jnp.where(chosen, 0, rank)

        first = on_mesh((self, rank))
        return lax.while_loop(lambda carry: jnp.any(carry[1] > 0), eliminate, first)[0]

    def normals(self, A: Array, sides: tuple) -> Array:
        """In u, of the rows that are at a limit, pointing inwards."""
        normals, terms = row_products(A, self.E), row_products(jnp.abs(A), jnp.abs(self.E))
        normals = jnp.where(jnp.abs(normals) <= _ROUNDINGS * epsilon(A) * terms, 0, normals)
        return jnp.where(sides[0][:, None], normals, jnp.where(sides[1][:, None], -normals, 0))

    def gradient(self, g: Array, terms: Array) -> Array:
        """In u, of a g that is a sum of `terms`."""
        g, error = times(self.E, g), times(jnp.abs(self.E), terms)
        return jnp.where(jnp.abs(g) <= _ROUNDINGS * epsilon(g) * error, 0, g)

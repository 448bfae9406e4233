"""The check of the curvature, on the Lagrangian and along the constraints.

Each independent row that is at a limit takes the place of one variable. In those coordinates u the
limits are bounds, which the check knows how to treat. So it probes only the directions that are
left free, and those of the rows that no multiplier presses on.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import Box, FeasibleSet, Unconstrained
from jaxqn._check import Base, Check, DenseModel, Probe
from jaxqn._constrained.local import Local
from jaxqn._constrained.products import combination, row_norms, row_products, times
from jaxqn._core.arithmetic import divide, epsilon, largest, select, total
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
        limits = box if isinstance(box, Box) else (-jnp.inf, jnp.inf)
        lower, upper = (jnp.where(free, limit, x) for limit in limits)
        return cls(identity, identity, x, lower, upper, free)

    def along(self, here: Local, rank: Array, sides: tuple, units: Array) -> "Basis":
        """By Gauss and Jordan's elimination of the rows of positive `rank`, the highest first.

        `sides` tells which rows are at their lower and which at their upper limit.
        """
        sizes, eps = here.row_sizes(), epsilon(here.x)

        def eliminate(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
            (T, E, u, lower, upper, free), rank = carry
            chosen = lax.iota(jnp.int32, rank.size) == jnp.argmax(rank).astype(jnp.int32)
            row = combination(chosen.astype(E.dtype), here.A)
            a, error = times(E, row), _ROUNDINGS * eps * times(jnp.abs(E), jnp.abs(row))
            a = jnp.where(jnp.abs(a) > error, a, 0)
            strength = jnp.where(free, jnp.abs(a) * units, 0)
            pivot = lax.iota(jnp.int32, a.size) == jnp.argmax(strength).astype(jnp.int32)
            pivot &= largest(strength) > eps**0.75 * total(jnp.abs(row) * units)
            # The row is scaled to the unit of the variable that it replaces.
            coefficient = total(jnp.where(pivot, a, 0))
            direction = jnp.sign(coefficient) * combination(pivot.astype(E.dtype), E)
            scale = divide(1.0, jnp.abs(coefficient))
            size = scale * total(jnp.where(chosen, sizes, 0))
            below, above = (jnp.any(chosen & side) for side in sides)
            return Basis(
                jnp.where(pivot[:, None], scale * row[None], T),
                jnp.where(pivot[:, None], direction[None], E - jnp.outer(scale * a, direction)),
                jnp.where(pivot, size, u),
                jnp.where(pivot, jnp.where(below, size, -jnp.inf), lower),
                jnp.where(pivot, jnp.where(above, size, jnp.inf), upper),
                free & ~pivot,
            ), jnp.where(chosen, 0, rank)

        first = on_mesh((self, rank))
        return lax.while_loop(lambda carry: jnp.any(carry[1] > 0), eliminate, first)[0]

    def gradient(self, g: Array, terms: Array) -> Array:
        """In u, of a g that is a sum of `terms`."""
        g, error = times(self.E, g), times(jnp.abs(self.E), terms)
        return jnp.where(jnp.abs(g) <= 2 * epsilon(g) * error, 0, g)


class ReducedCheck(NamedTuple):
    check: Check
    basis: Basis
    pending: Array  # the probe, in u

    @classmethod
    def unused(cls, x: Array) -> "ReducedCheck":
        check = Check.unused(x, flat=True, bounded=True)._replace(model=DenseModel.blank(x))
        return cls(check, Basis.plain(x, Unconstrained(), jnp.bool_(False)), jnp.zeros_like(x))

    def forgotten(self) -> "ReducedCheck":
        return self._replace(check=self.check.forgotten())

    def _stands(self, value: Array) -> Array:
        """Unlike f, the Lagrangian may rise on the way."""
        return self.check.stands(value) & self.check.stands(2 * self.check.f - value)

    def verdict(self, value: Array) -> tuple[Array, Array]:
        """Whether a check has passed at this value of the Lagrangian, and whether that is final."""
        stands = self._stands(value)
        return stands & self.check.passed, stands & self.check.is_final(value)

    def begun(self, basis: Basis, value: Array) -> "ReducedCheck":
        return select(self._stands(value), self, self.forgotten())._replace(basis=basis)

    def base(
        self, here: Local, multipliers: Array, F: Array, units: Array, zero: Array, eps: float
    ) -> Base:
        basis, terms = self.basis, jnp.abs(here.g)
        terms += combination(jnp.abs(here.pulls), jnp.abs(here.A))
        g = basis.gradient(here.g, terms)
        value, bounds = here.lagrangian(multipliers), (basis.lower, basis.upper)
        base = Base(basis.u, value, g, bounds, units, zero, eps, eps, terms=here.terms(multipliers))
        # A limit that is pressed too lightly to matter may as well be left, so it is probed.
        pressing = (basis.u == basis.lower) & (g > 0) | (basis.u == basis.upper) & (g < 0)
        light = pressing & ((g * self._scales(F)) ** 2 <= 2 * base.tolerance(0 * value))
        return base._replace(g=jnp.where(light | (basis.lower == basis.upper), 0, g))

    def _scales(self, F: Array) -> Array:
        """The roots of H's diagonal in u."""
        return row_norms(row_products(self.basis.T, F))

    def advance(self, base: Base, here: Local, there: Local, multipliers: Array) -> "ReducedCheck":
        """After the probe that led `there`. With no check under way, one begins."""
        basis, (change, y) = self.basis, here.change(there, multipliers)
        s = jnp.where(basis.free, times(basis.T, there.x - here.x), self.pending)
        s = jnp.where(self.pending == 0, 0, s)
        y = times(basis.E, y)
        # The check's function also has the slopes of the rows that the probe leaves.
        change += total(jnp.where(basis.free, 0, base.g * s))
        probe = Probe(
            jnp.zeros_like(s), s, jnp.zeros_like(y), y, change, total(s * y), total(s * base.g)
        )
        check, s = self.check.advance(base, probe)
        return ReducedCheck(check, basis, self.allowed(s))

    def allowed(self, s: Array) -> Array:
        basis = self.basis
        return jnp.clip(s, basis.lower - basis.u, basis.upper - basis.u)

    def in_x(self, s: Array) -> Array:
        return combination(s, self.basis.E)

    def measured_factor(self, F: Array) -> Array:
        """F with the curvature that the check has found. Elsewhere H keeps its diagonal in u."""
        model = cast(DenseModel, self.check.model)
        return row_products(model.factor(self._scales(F)), self.basis.E.T)

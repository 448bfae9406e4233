"""A primal-dual point. The variables x and the rows' slacks s make one vector v."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn._core import rounding
from jaxqn._core.arithmetic import epsilon
from jaxqn._core.engine import xp

# Each z stays within this factor of μ/gap, so that z/gap cannot stray from the barrier's curvature.
_CENTRAL = 1e10


class Limits(NamedTuple):
    lower: Array
    upper: Array
    implied: Array  # an equality puts the value on a bound, so there is no interior to keep to

    @property
    def pinned(self) -> Array:
        return self.lower == self.upper

    @property
    def walls(self) -> Array:
        """The lower and the upper limits that have a barrier."""
        return xp.isfinite(xp.stack(self[:2])) & ~(self.pinned | self.implied)[None]

    def gaps(self, v: Array) -> Array:
        return xp.stack([v - self.lower, self.upper - v])

    def clip(self, v: Array) -> Array:
        return xp.clip(v, self.lower, self.upper)


class Iterate(NamedTuple):
    """Or a step from one. Where there is no wall, the gap is 1 and z is 0."""

    v: Array
    multipliers: Array  # λ
    gaps: Array  # to each lower and each upper wall
    z: Array  # their multipliers
    mu: Array

    @classmethod
    def at(cls, v: Array, multipliers: Array) -> "Iterate":
        """With no barrier."""
        zeros = xp.zeros((2, v.size), v.dtype)
        return cls(v, multipliers, zeros + 1, zeros, xp.zeros((), v.dtype))

    @classmethod
    def inside(cls, v: Array, multipliers: Array, mu: Array, limits: Limits, margin: Array) -> Any:
        """At least that `margin` from each wall, with z·gap = μ."""
        margin, walls = xp.minimum(margin, (limits.upper - limits.lower) / 4), limits.walls
        v = xp.clip(v, limits.lower + margin, limits.upper - margin)
        gaps = xp.where(walls, xp.maximum(limits.gaps(v), margin[None]), 1)
        return cls(v, multipliers, gaps, xp.where(walls, mu / gaps, 0), mu)

    @property
    def sigma(self) -> Array:
        """Σ, the barrier's curvature."""
        return xp.sum(self.z / self.gaps, axis=0)

    def after(self, step: "Iterate", alpha: Array, limits: Limits) -> "Iterate":
        """z takes a step of its own length. A gap goes on below the rounding of v."""
        moved = jax.tree.map(lambda a, d: a + alpha * d, self, step)
        moved = moved._replace(v=limits.clip(moved.v)).with_true_gaps(limits)
        z, central = self.z + self.reach(self.z, step.z) * step.z, self.mu / moved.gaps
        z = xp.clip(z, central / _CENTRAL, central * _CENTRAL)
        return moved._replace(z=xp.where(limits.walls, z, 0))

    def with_true_gaps(self, limits: Limits) -> "Iterate":
        gaps, blur = limits.gaps(self.v), rounding.LAST_DIGITS * epsilon(self.v) * xp.abs(self.v)
        return self._replace(gaps=xp.where(limits.walls & (gaps > blur[None]), gaps, self.gaps))

    @staticmethod
    def reach(positive: Array, step: Array) -> Array:
        """The longest step that keeps a hundredth of each: the fraction-to-the-boundary rule."""
        return 1 / xp.maximum(xp.max(xp.where(step < 0, -step / positive, 0)) / 0.99, 1)


def both_sides(dv: Array) -> Array:
    """What a change of v does to the lower and the upper gaps."""
    return xp.stack([dv, -dv])

"""A search for negative curvature among the directions that bounds allow.

Where several variables are at bounds with zero gradient, descent may need all to move together.
To rule that out is NP-hard. This lowers vᵀAv over the feasible v by projected gradient steps of
Barzilai and Borwein's length, until it is negative or v is nearly 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._check.probe import Base, Probe
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, largest
from jaxqn._core.reduction import sums

_MOST_PROBES = 60

# v counts as 0 when vᵀv is below this.
_SHRUNK = 1e-6

# Each probe would change f by this many tolerances, if its variables were not coupled.
_TOLERANCES = 1e4


class CornerSearch(NamedTuple):
    """In variables that are scaled so that A has a unit diagonal."""

    v: Array  # along the pending probe; or once that is `negative`, the descent step in x
    last_v: Array
    last_Av: Array
    probes: Array
    negative: Array
    finished: Array

    @classmethod
    def blank(cls, x: Array) -> "CornerSearch":
        zeros, no = jnp.zeros_like(x), jnp.bool_(False)
        return cls(zeros, zeros, zeros, jnp.int32(0), no, no)

    @classmethod
    def start(cls, corner: "Corner") -> tuple["CornerSearch", Array]:
        v = corner.allowed(corner.inward + arbitrary(corner.scale, 0) / 10)
        return cls.blank(v)._replace(v=v), corner.probe(v)

    def advance(self, corner: "Corner", probe: Probe) -> tuple["CornerSearch", Array]:
        v, stretch = self.v, corner.stretch(self.v)
        Av = divide(corner.scale * probe.y, stretch)
        s, y = v - self.last_v, Av - self.last_Av
        ss, sy = sums(s * s, s * y)
        following = corner.allowed(v - jnp.where(sy > 0, divide(ss, sy), 1) * Av)
        (square,) = sums(following * following)
        negative = probe.sy < -corner.tolerance
        finished = negative | ~(square > _SHRUNK) | (self.probes + 1 >= _MOST_PROBES)
        following = jnp.where(negative, probe.s, following)
        search = CornerSearch(following, v, Av, self.probes + 1, negative, finished)
        return search, corner.probe(following)


class Corner(NamedTuple):
    """The directions that are allowed at the base point."""

    inward: Array  # ±1 at a bound, and 0 elsewhere
    scale: Array  # 1/√Aᵢᵢ; 0 for a variable whose bound is binding, or with Aᵢᵢ = 0
    tolerance: Array

    @classmethod
    def at(cls, base: Base, root_diagonal: Array, tolerance: Array) -> "Corner":
        assert base.room
        below, above = base.room
        inward = jnp.sign(above) - jnp.sign(below)
        pressed = (inward != 0) & (jnp.abs(base.g) > jnp.sqrt(tolerance) * root_diagonal)
        scale = jnp.where(pressed | (below + above == 0), 0, divide(1.0, root_diagonal))
        # Where x and f are both 0, nothing is rounded, and only the first length sets a scale.
        short = base.eps * (base.first_length * largest(root_diagonal * base.size)) ** 2
        return cls(inward, scale, jnp.where(tolerance > 0, tolerance, short))

    @property
    def is_ambiguous(self) -> Array:
        return jnp.sum((self.inward != 0) & (self.scale > 0)) >= 2

    def allowed(self, v: Array) -> Array:
        return jnp.where((self.scale > 0) & (v * self.inward >= 0), v, 0)

    def stretch(self, v: Array) -> Array:
        return jnp.sqrt(divide(_TOLERANCES * self.tolerance, sums(v * v)[0]))

    def probe(self, v: Array) -> Array:
        return self.stretch(v) * self.scale * v

"""A search for negative curvature among the directions that bounds allow.

Where several variables are at bounds with zero gradient, descent may need all to move together.
To rule that out is NP-hard. With a few such limits, a small problem measures its Hessian A and
tries every face. Otherwise this lowers vᵀAv over the feasible v by projected gradient steps of
Barzilai and Borwein's length, until it is negative or v is nearly 0.
"""

from typing import NamedTuple, cast

from jax import Array

from jaxqn._check.faces import negative_direction
from jaxqn._check.probe import Base, Probe
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, largest, total
from jaxqn._core.control import branch
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums

_MOST_PROBES = 60

# Curvature under this share of a row of A is lost in float32's elimination.
_WEAKEST = 1e-6

# This many limits make a thousand faces.
_FEW = 10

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
    A: Array | None  # if the problem is small

    @classmethod
    def blank(cls, x: Array, dense: bool) -> "CornerSearch":
        zeros, no = xp.zeros_like(x), xp.bool_(False)
        A = xp.outer(zeros, zeros) if dense else None
        return cls(zeros, zeros, zeros, xp.int32(0), no, no, A)

    def start(self, corner: "Corner") -> tuple["CornerSearch", Array]:
        v = corner.allowed(corner.inward + arbitrary(corner.scale, 0) / 10)
        if self.A is not None:
            v = xp.where(self.is_exact(corner), corner.axis(0), v)
        return self.blank(v, self.A is not None)._replace(v=v), corner.probe(v)

    def is_exact(self, corner: "Corner") -> Array:
        return xp.bool_(False) if self.A is None else corner.limits <= _FEW

    def advance(self, corner: "Corner", probe: Probe) -> tuple["CornerSearch", Array]:
        descend = lambda: self._descend(corner, probe)
        if self.A is None:
            return descend()
        return branch(self.is_exact(corner), lambda: self._measure(corner, probe), descend)

    def _measure(self, corner: "Corner", probe: Probe) -> tuple["CornerSearch", Array]:
        """One column of A after another, and then the faces."""
        Av = divide(corner.scale * probe.y, corner.stretch(self.v))
        A, v = cast(Array, self.A) + xp.outer(self.v, Av), corner.axis(self.probes + 1)
        search = self._replace(v=v, probes=self.probes + 1, A=A)

        def solve() -> CornerSearch:
            least = xp.diag(_WEAKEST * abs(A).max(axis=1))
            way, found = negative_direction((A + A.T) / 2 + least, corner.walls)
            way = corner.probe(corner.allowed(way))
            return search._replace(v=way, negative=found, finished=xp.bool_(True))

        return branch(xp.any(v != 0), lambda: search, solve), corner.probe(v)

    def _descend(self, corner: "Corner", probe: Probe) -> tuple["CornerSearch", Array]:
        v, stretch = self.v, corner.stretch(self.v)
        Av = divide(corner.scale * probe.y, stretch)
        s, y = v - self.last_v, Av - self.last_Av
        ss, sy = sums(s * s, s * y)
        following = corner.allowed(v - xp.where(sy > 0, divide(ss, sy), 1) * Av)
        (square,) = sums(following * following)
        negative = probe.sy < -corner.tolerance
        finished = negative | ~(square > _SHRUNK) | (self.probes + 1 >= _MOST_PROBES)
        following = xp.where(negative, probe.s, following)
        search = CornerSearch(following, v, Av, self.probes + 1, negative, finished, self.A)
        return search, corner.probe(following)


class Corner(NamedTuple):
    """The directions that are allowed at the base point."""

    inward: Array  # ±1 at a bound, and 0 elsewhere
    scale: Array  # 1/√Aᵢᵢ; 0 for a variable whose bound is binding, or with Aᵢᵢ = 0
    tolerance: Array
    normals: Array | None  # as the base has them

    @classmethod
    def at(cls, base: Base, root_diagonal: Array, tolerance: Array) -> "Corner":
        assert base.room
        below, above = base.room
        inward = xp.sign(above) - xp.sign(below)
        pressed = (inward != 0) & (xp.abs(base.g) > xp.sqrt(tolerance) * root_diagonal)
        scale = divide(1.0, root_diagonal)
        if base.normals is not None:  # an edge with no curvature may form a saddle with another
            alike = divide(base.size, largest(root_diagonal * base.size))
            scale = xp.where(root_diagonal > 0, scale, alike)
        scale = xp.where(pressed | (below + above == 0), 0, scale)
        # Where x and f are both 0, nothing is rounded, and only the first length sets a scale.
        short = base.eps * (base.first_length * largest(root_diagonal * base.size)) ** 2
        return cls(inward, scale, xp.where(tolerance > 0, tolerance, short), base.normals)

    @property
    def walls(self) -> Array:
        """The inward normals of the limits that exert no force, in scaled variables."""
        normals = xp.diag(self.inward) if self.normals is None else self.normals
        walls = normals * self.scale[None]
        walls = divide(walls, xp.max(xp.abs(walls), axis=1, keepdims=True))
        return divide(walls, xp.sqrt(total(walls**2, axis=1))[:, None])

    @property
    def limits(self) -> Array:
        """How many of those there are."""
        if self.normals is None:
            return xp.sum((self.inward != 0) & (self.scale > 0))
        return xp.sum(xp.any((self.normals != 0) & (self.scale > 0)[None], axis=1))

    def axis(self, k: Array | int) -> Array:
        """Inwards along the k-th variable that may move. After the last it is 0."""
        moves = self.scale > 0
        chosen = moves & (xp.cumsum(moves.astype(xp.int32)) == k + 1)
        return xp.where(chosen, xp.where(self.inward == 0, 1, self.inward), 0)

    def allowed(self, v: Array) -> Array:
        return xp.where((self.scale > 0) & (v * self.inward >= 0), v, 0)

    def stretch(self, v: Array) -> Array:
        return xp.sqrt(divide(_TOLERANCES * self.tolerance, sums(v * v)[0]))

    def probe(self, v: Array) -> Array:
        return self.stretch(v) * self.scale * v

"""The units in which the method measures. Newton's step needs none, but its safeguards do."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxqn._core.arithmetic import divide, epsilon, finite, max_norm
from jaxqn._core.engine import xp
from jaxqn._interior.iterate import Limits
from jaxqn._sparse import Symmetric

# A unit is 1 unless both the start and the derivatives suggest one that is this far off.
_ODD = 10.0

# A row whose gradient is small by chance gets a unit of at least this share of its violation.
_OF_VIOLATION = 1e-2


class Scales(NamedTuple):
    units: Array  # of x, and then of the rows
    force: Array  # the change of f over one unit, near the present point
    first_force: Array
    seen: Array  # the largest that any variable has been, in its unit, but at most 1
    zoom: Array  # 1, until an answer has turned out to be far smaller than that

    @classmethod
    def blank(cls, v: Array) -> "Scales":
        zero = xp.zeros((), v.dtype)
        return cls(xp.ones_like(v), zero, zero, zero, zero + 1)

    @classmethod
    def of(cls, x: Array, g: Array, excess: Array, K: Symmetric, limits: Limits) -> "Scales":
        """The middle of three guesses: 1, |x|, and what makes all columns of (g; A) alike."""
        n, alike = x.size, _balancing(g, K)
        # A start that is mostly tiny hints at the size of x. One that is large may be an offset.
        ratios, known = xp.sort(xp.abs(x) / alike), xp.sum(x != 0, dtype=np.int32)
        alike = alike * xp.where(known > 0, xp.minimum(_ODD**2 * ratios[n - 1 - known // 2], 1), 1)
        size, width = xp.where(x == 0, alike, xp.abs(x)), (limits.upper - limits.lower)[:n]
        units = xp.clip(1, xp.minimum(size, alike) / _ODD, xp.maximum(size, alike) * _ODD)
        units = xp.where(width > 0, xp.minimum(units, _ODD * width), units)
        slopes = K.largest(xp.append(units, xp.zeros_like(excess)))[n:]
        rows = xp.maximum(slopes, _OF_VIOLATION * xp.abs(excess))
        return cls.blank(x)._replace(units=xp.append(units, xp.where(rows > 0, rows, 1)))

    def for_fit(self, g: Array, K: Symmetric) -> "Scales":
        """Larger, if the data are so far away that a step of one unit is lost in their rounding."""
        units = self.units[: g.size]
        far = divide(max_norm(g * units), max_norm(K.diagonal[: g.size] * units * units))
        return self._replace(units=self.units * xp.maximum(finite(far) * epsilon(g), 1))

    def at(self, x: Array, g: Array, K: Symmetric) -> "Scales":
        """Curvature counts where g is small, but it grows with λ, and so only up to its first."""
        units = self.units[: x.size]
        slope = max_norm(finite(g) * units)
        curved = K.diagonal[: x.size] != 0
        logs = xp.log(xp.where(curved, xp.abs(K.diagonal[: x.size]) * units * units, 1))
        mean = xp.exp(divide(xp.sum(logs), xp.sum(curved, dtype=x.dtype)))
        bending = xp.where(xp.any(curved), mean, 0)  # geometric, as a unit may be far off
        first = xp.where(self.first_force > 0, self.first_force, xp.maximum(slope, bending))
        force = xp.where(slope > 0, xp.maximum(slope, xp.minimum(bending, first)), self.force)
        force = xp.where(force > 0, force, xp.where(first > 0, first, 1))
        seen, zoom = (xp.clip(max_norm(x / units), old, 1) for old in (self.seen, self.zoom))
        return Scales(self.units, force, first, seen, zoom)


def _balancing(g: Array, K: Symmetric) -> Array:
    """What makes the largest entry of each column 1, once that of each row is."""
    n, ones = g.size, xp.ones_like(K.diagonal)
    rows = divide(1.0, K.largest(ones)[n:])
    largest = xp.maximum(K.largest(xp.pad(rows, (n, 0)))[:n], divide(abs(g), max_norm(g)))
    return 1 / xp.where(largest > 0, largest, 1)

"""Bounds on which f is not finite, as k·x·log x is at 0. Its curvature is k / gap.

No secant update keeps up with a gap that falls by decades. So H follows it by the affine scaling of
interior-point methods, and the update learns only the factor.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._bounds import Box
from jaxqn._core.arithmetic import divide, epsilon
from jaxqn._core.engine import xp

# The check's shortest useful probe spans the gap if k·gap is under this many tolerances.
_NARROW = 100.0


class Barriers(NamedTuple):
    side: Array  # −1 if a variable's lower bound is one, 1 if its upper, else 0
    stiffness: Array  # k, from the last step that halved or doubled the gap

    def after(self, box: Box, x: Array, trial: Array, finite: Array) -> "Barriers":
        """A bound is suspect once f has failed on it, until f is `finite` there."""
        landed = (box.active(trial) != 0) & (trial != x)
        side = xp.where(landed, xp.where(finite, 0, box.active(trial)), self.side)
        return self._replace(side=side)

    def gaps(self, box: Box, x: Array) -> Array:
        """inf for the other variables."""
        gaps = xp.where(self.side < 0, x - box.lower, box.upper - x)
        return xp.where((self.side != 0) & (gaps > 0), gaps, xp.inf)

    def stepped(
        self, box: Box, x: Array, x_next: Array, y: Array
    ) -> tuple["Barriers", Array, Array]:
        """With y referred to the curvature at x, and the factor on F from there to `x_next`.

        If a step multiplies the gap by t, the mean of 1 / gap is log t / (t − 1) of its first.
        """
        t = self.gaps(box, x_next) / self.gaps(box, x)
        t = xp.where((t > 0) & (t < xp.inf), t, 1)
        slope = divide(y, xp.log(t))
        stiffness = xp.where(xp.maximum(t, 1 / t) >= 2, -self.side * slope, self.stiffness)
        y = xp.where(xp.abs(t - 1) > epsilon(t), (t - 1) * slope, y)
        return self._replace(stiffness=stiffness), y, xp.sqrt(t)

    def are_settled(self, box: Box, x: Array, g: Array, tolerance: Array) -> Array:
        """The variables with no room for a probe, and by this model nothing to gain."""
        height, z = self.stiffness * self.gaps(box, x), divide(self.side * g, self.stiffness)
        narrow = (height > 0) & (height <= _NARROW * tolerance)
        return narrow & (height * (xp.expm1(z) - z) <= tolerance)

"""Bounds on which f is not finite, as x·log x is at 0. Its curvature is 1 / gap.

No secant update keeps up with a gap that falls by decades. So H follows it by the affine scaling of
interior-point methods, and the update learns only the factor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import Box
from jaxqn._core.arithmetic import epsilon


class Barriers(NamedTuple):
    side: Array  # −1 if a variable's lower bound is one, 1 if its upper, else 0

    def after(self, box: Box, x: Array, trial: Array, finite: Array) -> "Barriers":
        """A bound is suspect once f has failed on it, until f is `finite` there."""
        landed = (box.active(trial) != 0) & (trial != x)
        return Barriers(jnp.where(landed, jnp.where(finite, 0, box.active(trial)), self.side))

    def gaps(self, box: Box, x: Array) -> Array:
        """inf for the other variables."""
        gaps = jnp.where(self.side < 0, x - box.lower, box.upper - x)
        return jnp.where((self.side != 0) & (gaps > 0), gaps, jnp.inf)

    def scaling(self, box: Box, x: Array, x_next: Array) -> tuple[Array, Array]:
        """The factor on y that refers it to the curvature at x, and that on F from x to `x_next`.

        If a step multiplies the gap by t, the mean of 1 / gap is log t / (t − 1) of its first.
        """
        t = self.gaps(box, x_next) / self.gaps(box, x)
        t = jnp.where((t > 0) & (t < jnp.inf), t, 1)
        return jnp.where(jnp.abs(t - 1) > epsilon(t), (t - 1) / jnp.log(t), 1), jnp.sqrt(t)

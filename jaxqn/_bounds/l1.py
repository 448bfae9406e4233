"""The penalty Σ weights·|x|, as a slope within the box of one orthant."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqn._bounds.box import Box
from jaxqn._bounds.unconstrained import Unconstrained
from jaxqn._core.engine import xp


class L1(NamedTuple):
    weights: Array
    signs: Array  # of the orthant
    offset: Array  # the penalty on what is fixed
    bounds: Box | Unconstrained  # the user's own
    surcharge: Array  # what the stepper adds to the weights for now

    @property
    def slopes(self) -> Array:
        return self.weights * self.signs

    def scaled(self, scale: Callable[[Array], Array]) -> "L1":
        """For f in other units."""
        sizes = ("weights", "offset", "surcharge")
        return self._replace(**{name: scale(getattr(self, name)) for name in sizes})  # type: ignore[arg-type]

    def whole(self) -> Box:
        """The box of all orthants. It is empty if a weight is negative or not finite."""
        endless = xp.where((self.weights >= 0) & (self.weights < xp.inf), xp.inf, xp.nan)
        lower, upper = self.bounds[:2] or (-endless, endless)
        return Box(xp.where(endless > 0, lower, xp.nan), upper, self)

    def orthant(self, x: Array, g: Array) -> Box:
        """That of x. A variable at 0 faces against the gradient g, if the bounds let it."""
        lower, upper, _ = self.whole()
        negative = (x < 0) | ((x == 0) & (lower < 0) & ((g > 0) | (upper <= 0)))
        return self.with_signs(xp.where(negative, -1, xp.ones_like(x)))

    def with_signs(self, signs: Array) -> Box:
        (lower, upper, _), kinked = self.whole(), self.weights > 0
        lower = xp.where(kinked & (signs > 0) & (lower < 0), 0, lower)
        upper = xp.where(kinked & (signs < 0) & (upper > 0), 0, upper)
        return Box(lower, upper, self._replace(signs=signs))

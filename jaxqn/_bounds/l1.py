"""The penalty Σ weights·|x|, as a slope within the box of one orthant."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqn._bounds.box import Box
from jaxqn._bounds.unconstrained import Unconstrained
from jaxqn._core.arithmetic import stop_gradient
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

    @property
    def evaluable(self) -> Box | Unconstrained:
        """Where the function may be called."""
        return self.bounds

    def subgradient(self, x: Array, g: Array) -> Array:
        """The least one, from the gradient g within the orthant."""
        return xp.where((x == 0) & (self.weights > 0) & (g * self.signs > 0), 0, g)

    def active(self, x: Array) -> Array:
        """For the user's own bounds."""
        return self.bounds.active(x)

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


class SplitL1(L1):
    """In a `SplitLayout`, where the penalty is linear in one box, x⁻ ≤ 0 ≤ x⁺.

    Constraints need that, since they may allow no move within the orthant of x. At a minimum, one
    part of each variable is on its bound of 0. A variable with no penalty has only its first part.
    """

    @property
    def evaluable(self) -> Box:
        return self.whole()

    def whole(self) -> Box:
        (lower, upper, _), kinked = super().whole(), self.weights > 0
        part = lambda side, above: xp.where(
            xp.where(kinked, above, True) == (self.signs > 0), side, 0
        )
        empty = xp.where(lower <= upper, 0, xp.full_like(lower, xp.nan))
        return Box(part(lower, lower >= 0) + empty, part(upper, upper > 0), self)

    def with_signs(self, signs: Array) -> Box:
        return self.whole()

    def subgradient(self, x: Array, g: Array) -> Array:
        x, of_minus = x + _swapped(x), _swapped(g)
        least = xp.where(x > 0, g, xp.where(x < 0, of_minus, xp.clip(0, of_minus, g)))
        return xp.where(self.signs > 0, least, 0)

    def active(self, x: Array) -> Array:
        return xp.where(self.signs > 0, self.bounds.active(x + _swapped(x)), 0)

    def excess(self, x: Array) -> Array:
        """Of slopes·x over the true penalty, while some variable has two parts."""
        return stop_gradient(xp.sum(self.weights * xp.minimum(abs(x), abs(_swapped(x))), axis=-1))


def _swapped(parts: Array) -> Array:
    return xp.concatenate(xp.split(parts, 2, axis=-1)[::-1], axis=-1)

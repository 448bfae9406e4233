"""Box bounds, by a two-metric projection with an active set.

The method works on the variables that no bound holds, so H learns the inverse of the reduced
Hessian. Its step is projected into the box, which can change any number of bounds at once, and
the line search runs along the straight segment to that point, on which φ is smooth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, dot, epsilon, stop_gradient
from jaxqn._core.engine import xp

# The projected step must keep this share of the descent of a step cut short at the first bound.
_KEPT_DESCENT = 0.1


class Box(NamedTuple):
    lower: Array
    upper: Array
    l1: Any = None  # the penalty, if this is one of its orthants

    def is_empty(self) -> Array:
        return ~xp.all((self.lower <= self.upper) & (self.lower < xp.inf) & (self.upper > -xp.inf))

    def project(self, x: Array) -> Array:
        return xp.where(x < self.lower, self.lower, xp.where(x > self.upper, self.upper, x))

    def projected_gradient(self, x: Array, g: Array) -> Array:
        """x − P(x − g), without the cancellation."""
        return xp.clip(g, x - self.upper, x - self.lower)

    def active(self, x: Array) -> Array:
        """−1 at a lower bound, 1 at an upper bound, else 0."""
        return xp.where(x <= self.lower, -1, xp.where(x >= self.upper, 1, xp.zeros_like(x)))

    def nearer_side(self, x: Array) -> Array:
        """1 where the upper bound is the nearer, else −1."""
        return xp.where(self.upper - x < x - self.lower, 1, -1)

    def inward(self, x: Array, d: Array) -> Array:
        """d, pointing out of no bound that x is at."""
        return xp.where(self.binding(x, -d), 0, d)

    def binding(self, x: Array, g: Array) -> Array:
        """The variables at a bound that the gradient g does not pull inwards."""
        return ((x <= self.lower) & (g >= 0)) | ((x >= self.upper) & (g <= 0))

    def pressed(self, x: Array, g: Array) -> Array:
        """Those of them that g pushes against it."""
        return self.binding(x, g) & (g != 0)

    def finite_gradient(self, x: Array, g: Array, before: Array | float = 0.0) -> Array:
        """g, with any infinite push against a bound replaced by the push `before`, or by 0."""
        stand_in = xp.where(self.binding(x, xp.asarray(before)), before, 0)
        return xp.where(xp.isinf(g) & self.binding(x, g), stand_in, g)

    def blocks(self, x: Array, step: Array) -> Array:
        """The variables that this step would take past a bound."""
        return (step < self.lower - x) | (step > self.upper - x)

    def off_infinite_slopes(self, x: Array, g: Array) -> Array:
        """x, moved a hair inwards where g is infinite, so that second derivatives are finite."""
        hair = xp.maximum(epsilon(x) * xp.abs(x), float(xp.finfo(x.dtype).tiny) ** 0.5)
        return x + stop_gradient(xp.where(xp.isinf(g), xp.sign(g) * hair, 0))

    def off_zero_bounds(self, x: Array) -> Array:
        """x, moved inwards from any bound at 0 by almost the least number that there is."""
        hair = float(xp.finfo(x.dtype).tiny) / epsilon(x)
        return self.project(x - hair * self.active(x))

    def binding_bound(self, side: Array, g: Array) -> Array:
        """For each variable, the bound on its `side` (as from `active`)."""
        return xp.where((side > 0) | (g < 0), self.upper, self.lower)

    def reduced_gradient(self, x: Array, x_next: Array, g: Array) -> Array:
        """g without the variables that stayed at a bound during the step."""
        return xp.where((x == x_next) & (self.active(x) != 0), 0, g)

    def direction(self, x: Array, g: Array, formula: Callable[[Array], Array]) -> Array:
        """The formula's direction on the free variables, pointing out of no bound that x is at."""
        binding = self.binding(x, g)
        return xp.where(binding, 0, self.inward(x, formula(xp.where(binding, 0, g))))

    def feasible_step(
        self, x: Array, g: Array, d: Array, alpha: Array
    ) -> tuple[Array, Array, Array]:
        """The direction to search, its first trial, and the α at which it leaves the box."""
        limit = self.max_alpha(x, d)
        projected = xp.clip(alpha * d, self.lower - x, self.upper - x)
        bend = (alpha > limit) & (
            dot(g, projected) < _KEPT_DESCENT * xp.minimum(alpha, limit) * dot(g, d)
        )
        d = xp.where(bend, projected, d)
        # A shade too far, so that `project` lands exactly on the bound despite rounding.
        over = 1 + 4 * epsilon(x)
        return d, xp.where(bend, over, alpha), over * self.max_alpha(x, d)

    def max_alpha(self, x: Array, d: Array) -> Array:
        """The α at which x + αd leaves the box."""
        room = xp.where(d < 0, x - self.lower, self.upper - x)
        blocks = (d != 0) & (room < xp.inf)
        return xp.min(xp.where(blocks, divide(xp.where(blocks, room, 0), xp.abs(d)), xp.inf))

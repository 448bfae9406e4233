"""No bounds: `Box`'s functions, doing nothing, so an unbounded solve compiles to no extra work."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqn._core.engine import xp


class Unconstrained(NamedTuple):
    @property
    def l1(self) -> None:
        return None

    def is_empty(self) -> bool:
        return False

    def project(self, x: Array) -> Array:
        return x

    def projected_gradient(self, x: Array, g: Array) -> Array:
        return g

    def active(self, x: Array) -> Array:
        return xp.zeros_like(x)

    def nearer_side(self, x: Array) -> Array:
        return xp.zeros_like(x)

    def inward(self, x: Array, d: Array) -> Array:
        return d

    def binding(self, x: Array, g: Array) -> Array:
        return xp.zeros_like(x, bool)

    def pressed(self, x: Array, g: Array) -> Array:
        return xp.zeros_like(x, bool)

    def finite_gradient(self, x: Array, g: Array, before: Array | float = 0.0) -> Array:
        return g

    def blocks(self, x: Array, step: Array) -> Array:
        return xp.zeros_like(x, bool)

    def off_infinite_slopes(self, x: Array, g: Array) -> Array:
        return x

    def off_zero_bounds(self, x: Array) -> Array:
        return x

    def max_alpha(self, x: Array, d: Array) -> float:
        return xp.inf

    def binding_bound(self, side: Array, g: Array) -> Array:
        return xp.zeros_like(g)

    def reduced_gradient(self, x: Array, x_next: Array, g: Array) -> Array:
        return g

    def direction(self, x: Array, g: Array, formula: Callable[[Array], Array]) -> Array:
        return formula(g)

    def feasible_step(
        self, x: Array, g: Array, d: Array, alpha: Array
    ) -> tuple[Array, Array, float]:
        return d, alpha, xp.inf

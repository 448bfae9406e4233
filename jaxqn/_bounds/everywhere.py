"""No bounds: `Box`'s functions, doing nothing, so an unbounded solve compiles to no extra work."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Everywhere(NamedTuple):
    def is_empty(self) -> bool:
        return False

    def project(self, x: Array) -> Array:
        return x

    def projected_gradient(self, x: Array, g: Array) -> Array:
        return g

    def active(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def held(self, x: Array, g: Array) -> Array:
        return jnp.zeros_like(x, bool)

    def pressed(self, side: Array, g: Array) -> Array:
        return jnp.zeros_like(g)

    def seen_along(self, x: Array, x_next: Array, g: Array) -> Array:
        return g

    def direction(self, x: Array, g: Array, formula: Callable[[Array], Array]) -> Array:
        return formula(g)

    def fit(self, x: Array, g: Array, d: Array, step: Array) -> tuple[Array, Array, float]:
        return d, step, jnp.inf

"""What the steppers share that end a solve themselves, so that the driver has nothing to check."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn._solver.state import QNState


class SelfChecking:
    may_crawl: ClassVar[bool] = False

    def site(self, state: QNState, x: Array) -> Array:
        return x

    def part(self, state: QNState) -> Array:
        return jnp.int32(0)

    def promises_nothing(self, state: QNState) -> Array:
        return jnp.bool_(False)

    def follow(self, state: QNState, s: Array) -> QNState:
        return state

"""A run stalls when its search fails, its steps become negligible, or nothing has improved for
long. That may be the minimum, or a poor H.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._core import rounding
from jaxqn._core.engine import xp

# Iterations without improvement that make a stall: this many plus a quarter of those so far,
# since the gradient of a problem that takes long also takes long to halve.
_PATIENCE = 20


class StallDetector(NamedTuple):
    f_improved: Array  # f and the gradient norm when either last improved
    grad_norm_improved: Array
    steps_without_improvement: Array
    small_steps: Array  # negligible steps in a row
    roughness: Array  # how far f rose over the shortest step of the last failed search

    @classmethod
    def start(cls, f: Array) -> "StallDetector":
        zero, count = xp.zeros_like(f), xp.int32(0)
        return cls(zero, zero, count, count, zero).anew()

    def anew(self) -> "StallDetector":
        return self._replace(f_improved=xp.full_like(self.f_improved, xp.inf))

    def is_lowered_by(self, f: Array, eps: float) -> Array:
        return f < self.f_improved - rounding.value_noise(f, eps)

    def improved(self, f: Array, grad_norm: Array) -> "StallDetector":
        return StallDetector(f, grad_norm, xp.int32(0), xp.int32(0), self.roughness)

    def counting(
        self, f: Array, grad_norm: Array, negligible: Array, eps: float
    ) -> "StallDetector":
        lower = self.is_lowered_by(f, eps)
        improved = lower | (grad_norm < self.grad_norm_improved / 2)
        return StallDetector(
            xp.where(lower, f, self.f_improved),
            xp.where(improved, grad_norm, self.grad_norm_improved),
            xp.where(improved, 0, self.steps_without_improvement + 1),
            xp.where(negligible, self.small_steps + 1, 0),
            self.roughness,
        )

    def has_stalled(self, nit: Array, small_steps: Array | int) -> Array:
        impatient = self.steps_without_improvement >= _PATIENCE + nit // 4
        return (self.small_steps >= small_steps) | impatient

    def after_stall(self, failed: Array, rise: Array) -> "StallDetector":
        """With the counts at 0. A search that `failed` has seen f `rise` over its shortest step."""
        return self._replace(
            steps_without_improvement=xp.int32(0),
            small_steps=xp.int32(0),
            roughness=xp.where(failed, rise, self.roughness),
        )

"""Whether a solve is making progress.

A run stalls when its search fails, its steps become negligible, or nothing has improved for
long. That may be the minimum, or a poor H.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import divide, max_norm
from jaxqn._solver import rounding

# Iterations without improvement that make a stall: this many plus a quarter of those so far,
# since the gradient of a problem that takes long also takes long to halve.
_PATIENCE = 20

# A few operations lose this many rounding units.
_FEW = 16.0


class Progress(NamedTuple):
    """What the stopping tests remember."""

    f_start: Array
    x_norm_start: Array  # max|x0|
    typical: Array  # the size that stands in for a component of x near zero
    f_improved: Array  # f and the gradient norm when either last improved
    grad_norm_improved: Array
    steps_without_improvement: Array
    small_steps: Array  # negligible steps in a row
    roughness: Array  # how far f rose over the shortest step of the last failed search
    grad_norm: Array
    x_norm: Array  # max|x|
    alpha: Array  # the last accepted step length

    @classmethod
    def start(cls, x: Array) -> "Progress":
        zero, count, typical = jnp.zeros((), x.dtype), jnp.int32(0), rounding.typical_size(x)
        return cls(
            zero, max_norm(x), typical, zero, zero, count, count, zero, zero, zero, zero
        ).anew()

    def anew(self) -> "Progress":
        """Before f is evaluated at a start."""
        unknown = jnp.full_like(self.f_start, jnp.inf)
        return self._replace(f_start=-unknown, f_improved=unknown)

    def started_at(self, f: Array, starting: Array) -> "Progress":
        """A start that takes over from an earlier one leaves `f_start` as it is."""
        return self._replace(
            f_start=jnp.where(starting, jnp.maximum(self.f_start, f), self.f_start)
        )

    def with_units(self, last_x_norm: Array) -> "Progress":
        """A start at zero says nothing of the units of x. The first step does."""
        first_hint = (self.x_norm_start == 0) & (last_x_norm == 0) & (self.x_norm > 0)
        return self._replace(
            typical=jnp.where(first_hint, jnp.minimum(self.x_norm, 1), self.typical)
        )

    def is_lowered_by(self, f: Array, eps: float) -> Array:
        return f < self.f_improved - rounding.value_noise(f, eps)

    def improved(self, f: Array) -> "Progress":
        zero = jnp.int32(0)
        counts = {"steps_without_improvement": zero, "small_steps": zero}
        return self._replace(f_improved=f, grad_norm_improved=self.grad_norm, **counts)

    def counting(self, f: Array, negligible: Array, eps: float) -> "Progress":
        """With the counts that make a stall."""
        lower = self.is_lowered_by(f, eps)
        improved = lower | (self.grad_norm < self.grad_norm_improved / 2)
        return self._replace(
            f_improved=jnp.where(lower, f, self.f_improved),
            grad_norm_improved=jnp.where(improved, self.grad_norm, self.grad_norm_improved),
            steps_without_improvement=jnp.where(improved, 0, self.steps_without_improvement + 1),
            small_steps=jnp.where(negligible, self.small_steps + 1, 0),
        )

    def stalled(self, nit: Array, small_steps: Array | int) -> Array:
        impatient = self.steps_without_improvement >= _PATIENCE + nit // 4
        return (self.grad_norm == 0) | (self.small_steps >= small_steps) | impatient

    def after_stall(self, failed: Array, rise: Array) -> "Progress":
        """With the counts at 0. A search that `failed` has seen f `rise` over its shortest step."""
        return self._replace(
            steps_without_improvement=jnp.int32(0),
            small_steps=jnp.int32(0),
            roughness=jnp.where(failed, rise, self.roughness),
        )

    def line_noise(self, f: Array, gain: Array, length: Array, eps: float, known: Array) -> Array:
        """The noise in f along a line on which a step of relative `length` predicts this `gain`.

        An f near zero may be the sum of large terms that cancel. Their size is about what a step
        of relative length 1 would add, and at most about f at the start. A search that failed
        has measured the noise too.
        """
        terms = divide(gain, length * length)
        cancelled = jnp.minimum(jnp.maximum(eps * terms, self.roughness), eps * abs(self.f_start))
        noise = jnp.maximum(jnp.maximum(rounding.value_noise(f, eps), _FEW * cancelled), known)
        # Whatever the noise, never climb above the start.
        room = jnp.maximum(self.f_start - f, 0) + _FEW * eps * jnp.abs(f)
        return lax.stop_gradient(jnp.minimum(noise, room))

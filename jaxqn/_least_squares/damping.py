"""The damping λ that keeps a step within a radius, when each new λ costs a factorisation."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, epsilon, select, two_norm
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._least_squares.damped_steps import Step

# A step may be this much longer than the radius, which is only a guess itself.
_SLACK = 2.0

# λ falls by this factor at most from one step to the next. A factorisation is seldom repeated.
_FALL, _MOST_PASSES = 10.0, 8

# λ is dropped once it is under this share of the curvature along its step.
_IDLE = 1e-3


class Damping(NamedTuple):
    value: Array
    length: Array  # of its step
    curvature: Array  # along that, with λ

    def aimed(self, radius: Array) -> Array:
        """The λ for a step of this length, if that is like 1 / (c + λ)."""
        ratio = divide(self.length, radius)
        more = self.value + self.curvature * (ratio - 1)
        return xp.where(ratio > 1, more, self.value * xp.maximum(ratio**2, 1 / _FALL))

    def relaxed(self, spent: Array) -> "Damping":
        """Once its step is `spent`, only an undamped one shows what is left to gain."""
        idle = spent | (self.value < _IDLE * self.curvature)
        return self._replace(value=xp.where(idle, 0, self.value))

    def within(
        self, radius: Array, solve: Callable[[Array], Step], metric: Array, f: Array
    ) -> tuple[Step, "Damping"]:
        """A step z for which `metric`·z is not much longer than the radius."""

        def attempt(carry: tuple) -> tuple:
            before, damping, passes = carry
            found = solve(value := damping.aimed(radius))
            length = two_norm(metric * found.z)
            curvature = divide(divide(2 * found.gain, length), length)
            # A factor that has failed gets ten times the damping.
            failed = 2 * _SLACK * radius, 3 * xp.maximum(value, epsilon(f) ** 0.5 * f / radius**2)
            damping = Damping(value, *select(length < xp.inf, (length, curvature), failed))
            return found._replace(products=before.products + found.products), damping, passes + 1

        def too_long(carry: tuple) -> Array:
            _, damping, passes = carry
            return (passes == 0) | ((damping.length > _SLACK * radius) & (passes < _MOST_PASSES))

        zeros, no, none = xp.zeros_like(metric), xp.bool_(False), xp.int32(0)
        blank = Step(zeros, xp.zeros_like(radius), zeros, no, no, none)
        return while_loop(too_long, attempt, (blank, self, none))[:2]

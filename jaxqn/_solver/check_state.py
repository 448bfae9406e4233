"""What the solver remembers of its check of the curvature."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import divide
from jaxqn._curvature import Model, blank_model
from jaxqn._solver.noise import NoiseMeter

# After a check has passed, f may still fall by this many tolerances before another is needed.
# Beside negative curvature, a fall of one part in this many shows a saddle.
_POLISH = 8.0

# A run this long may be crawling with a poor H. A check then adds a quarter to its cost at most.
_SLOW, _SLOW_PER_VARIABLE = 60, 5


class CheckState(NamedTuple):
    """The check under way, or else the last one."""

    model: Model
    active: Array
    made: Array  # there has been one
    passed: Array
    fruitless: Array  # checks in a row before this one, after which f did not fall
    f: Array
    tolerance: Array  # the gain that rounding explains
    sensitivity: Array  # max|gᵢxᵢ|
    next_due: Array  # the count of evaluations at which a slow run is checked again
    meter: NoiseMeter

    @classmethod
    def none(cls, x: Array, flat: bool) -> "CheckState":
        zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
        due = jnp.int32(_SLOW + _SLOW_PER_VARIABLE * min(x.size, 100))
        meter = NoiseMeter.start(no, zero)
        return cls(blank_model(x, flat), no, no, no, count, zero, zero, zero, due, meter)

    def stands(self, f: Array) -> Array:
        """Whether f is still, to rounding, where the check was made."""
        slack = jnp.where(self.model.negative, 1 / _POLISH, jnp.where(self.passed, _POLISH, 1))
        fallen = self.f - f > slack * self.tolerance
        return self.made & ~fallen

    def noise(self, f: Array) -> Array:
        """The noise measured in f. It says nothing of an f that has fallen far since."""
        noise = self.meter.noise
        return jnp.where(self.made & (self.f - f <= 1000 * noise), noise, 0)

    def scales(self) -> Array:
        """1/√Aᵢᵢ. A variable that f did not feel is taken to be like the stiffest."""
        stiffness = self.model.stiffness
        return divide(1.0, jnp.where(stiffness > 0, stiffness, jnp.max(stiffness)))

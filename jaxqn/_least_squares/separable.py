"""Solving for the variables that enter linearly, as in Golub and Pereyra's variable projection.

In those alone Gauss-Newton's step is exact, however long. So it comes first, and it rescues a trial
that has only left them behind.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arithmetic import divide, epsilon
from jaxqn._core.factors import inverse_factor
from jaxqn._least_squares.residuals import Linearization

# Unless J was regular at the last point, columns are damped by this many roundings of their
# squares, or noise would choose the step of those that cancel.
_ROUNDINGS = 10.0

# A fit begins with a correction if that leaves only this share of f; or takes it off, and moves a
# variable by this many times its size. A nearer start knows better: the correction would turn over
# a peak that is off centre.
_WORTH_A_STEP, _FAR = 0.1, 3.0

# A trial is corrected if it then delivers this share of the decrease that was predicted for it.
_WORTH_A_RESCUE = 0.2

# The error of a correction's gain, in roundings of f. A trial with a huge f can promise anything.
_GAIN_ROUNDINGS = 1e3


def may_apply(trial: Linearization) -> bool:
    """False if it is known while tracing that no variable is linear."""
    return not isinstance(trial.linear, np.ndarray) or bool(trial.linear.any())


class Correction(NamedTuple):
    """The best step in the linear variables alone. It gains nothing if it would cross a bound."""

    step: Array
    gain: Array  # what it takes off f

    @classmethod
    def none(cls, x: Array) -> "Correction":
        return cls(jnp.zeros_like(x), jnp.zeros((), x.dtype))

    @classmethod
    def at(
        cls, trial: Linearization, free: Array, feasible: FeasibleSet, regular: Array
    ) -> "Correction":
        norms = jnp.sum(jnp.abs(trial.matrix), axis=0)
        scale = jnp.where(free & trial.linear, divide(1.0, norms), 0)
        R = trial.matrix * scale[None]
        damping = jnp.where(scale > 0, jnp.where(regular, 0, _ROUNDINGS * epsilon(R)), 1)
        F = inverse_factor(R, damping.astype(R.dtype), jnp.zeros_like(R))
        w = jnp.sum(F * (scale * trial.g)[None], axis=1)
        step, gain = -scale * jnp.sum(F * w[:, None], axis=0), jnp.sum(w * w) / 2
        usable = ~jnp.any(feasible.blocks(trial.x, step)) & (gain < jnp.inf)
        return cls(step, jnp.where(usable, gain, 0))

    def comes_first(self, start: Linearization) -> Array:
        far = jnp.any(jnp.abs(self.step) > _FAR * jnp.abs(start.x))
        return self.gain > jnp.where(far, _WORTH_A_STEP, 1 - _WORTH_A_STEP) * start.f

    def rescues(self, f: Array, f_trial: Array, predicted: Array, noise: Array) -> Array:
        """Whether it makes a good step of a trial that has raised f."""
        error = noise + _GAIN_ROUNDINGS * epsilon(f) * f_trial
        worth = f - f_trial + self.gain > _WORTH_A_RESCUE * predicted + error
        return (f_trial > f + noise) & worth

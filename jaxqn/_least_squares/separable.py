"""Solving for the variables that enter linearly, as in Golub and Pereyra's variable projection.

In those alone Gauss-Newton's step is exact, however long. So it comes first, and it rescues a trial
that has only left them behind.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arithmetic import divide, epsilon, select
from jaxqn._core.factors import inverse_factor
from jaxqn._core.sharding import on_mesh
from jaxqn._least_squares.residuals import Linearization

# Columns that cancel to within this many roundings are damped by as many, or noise would choose
# their step.
_ROUNDINGS = 10.0

# A fit begins with a correction if that takes this share off f.
_WORTH_A_STEP = 0.1

# A trial is corrected if it then delivers this share of the decrease that was predicted for it.
_WORTH_A_RESCUE = 0.2

# The error of a correction's gain, in roundings of f. A trial with a huge f can promise anything.
_GAIN_ROUNDINGS = 1e3


def may_apply(trial: Linearization) -> bool:
    """False if it is known while tracing that no variable is linear."""
    return not isinstance(trial.linear, np.ndarray) or bool(trial.linear.any())


class Correction(NamedTuple):
    """The best step in the linear variables alone. There is none if it would cross a bound."""

    step: Array
    gain: Array  # what it takes off f

    @classmethod
    def none(cls, x: Array) -> "Correction":
        return cls(jnp.zeros_like(x), jnp.zeros((), x.dtype))

    @classmethod
    def at(cls, trial: Linearization, free: Array, feasible: FeasibleSet) -> "Correction":
        norms = jnp.sum(jnp.abs(trial.matrix), axis=0)
        scale = jnp.where(free & trial.linear, divide(1.0, norms), 0)
        R = trial.matrix * scale[None]
        F = _inverse_factor(R, used=scale > 0)
        w = jnp.sum(F * (scale * trial.g)[None], axis=1)
        found = cls(-scale * jnp.sum(F * w[:, None], axis=0), jnp.sum(w * w) / 2)
        usable = ~jnp.any(feasible.blocks(trial.x, found.step)) & (found.gain < jnp.inf)
        return select(usable, found, cls.none(trial.x))

    def comes_first(self, f: Array) -> Array:
        return self.gain > _WORTH_A_STEP * f

    def rescues(self, f: Array, f_trial: Array, predicted: Array, noise: Array) -> Array:
        """Whether it makes a good step of a trial that has raised f."""
        error = noise + _GAIN_ROUNDINGS * epsilon(f) * f_trial
        return (f_trial > f) & (f - f_trial + self.gain > _WORTH_A_RESCUE * predicted + error)


def _inverse_factor(R: Array, used: Array) -> Array:
    """Of RᵀR, for columns of unit size. It is a loop, so that it is compiled once."""
    rounding = _ROUNDINGS * epsilon(R)

    def attempt(last: tuple[Array, Array]) -> tuple[Array, Array]:
        damping = jnp.where(used, jnp.where(last[0] > 0, rounding, 0), 1).astype(R.dtype)
        return last[0] + 1, inverse_factor(R, damping, jnp.zeros_like(R))

    again = lambda last: (last[0] < 2) & ~(jnp.sum(last[1] ** 2) * rounding**1.5 < 1)
    return lax.while_loop(again, attempt, on_mesh((jnp.int32(0), jnp.full_like(R, jnp.inf))))[1]

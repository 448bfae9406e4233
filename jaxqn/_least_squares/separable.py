"""Solving for the variables that enter linearly, as in Golub and Pereyra's variable projection.

In those alone Gauss-Newton's step is exact, however long. So a fit first scales them to its data,
and corrects a trial that fails only because they are not optimal for the other variables.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arithmetic import divide, dot, epsilon
from jaxqn._core.engine import xp
from jaxqn._linalg import Map
from jaxqn._linalg.factors import inverse_factor
from jaxqn._objectives.squares import Linearization

# Unless J was regular at the last point, columns are damped by this many roundings of their
# squares, or noise would choose the step of those that cancel.
_ROUNDINGS = 10.0

# A fit begins by scaling the linear variables by 1 + t if that leaves under this share of f, or if
# it removes this share and |t| > _FAR. Otherwise the start is kept.
_WORTH_A_STEP, _FAR = 0.1, 3.0

# A trial is corrected if it then delivers this share of the decrease that was predicted for it.
_WORTH_A_RESCUE = 0.2


def may_apply(trial: Linearization) -> bool:
    """False if it is known while tracing that no variable is linear."""
    return not isinstance(trial.linear, np.ndarray) or bool(trial.linear.any())


class Correction(NamedTuple):
    """The best step in the linear variables alone. It gains nothing if it would cross a bound."""

    step: Array
    gain: Array  # what it takes off f

    @classmethod
    def at(
        cls, trial: Linearization, free: Array, feasible: FeasibleSet, regular: Array
    ) -> "Correction":
        squares = xp.sum(xp.abs(trial.matrix), axis=0) ** 2
        used = free & trial.linear & (squares > 0)
        damping = xp.where(used, xp.where(regular, 0, _ROUNDINGS * epsilon(squares) * squares), 1)
        R = xp.where(used[None], trial.matrix, 0)
        F = inverse_factor(R, damping, xp.zeros_like(R))
        w = xp.sum(F * xp.where(used, trial.g, 0)[None], axis=1)
        step, gain = -xp.sum(F * w[:, None], axis=0), xp.sum(w * w) / 2
        usable = ~xp.any(feasible.blocks(trial.x, step)) & (gain < xp.inf)
        return cls(step, xp.where(usable, gain, 0))

    def mirrors(self, x: Array, trial: Linearization) -> Array:
        """Whether one linear variable changes sign along with a nonlinear one, as in a/w."""
        turned = x * (trial.x + self.step) < 0
        return (xp.sum(turned & trial.linear) == 1) & xp.any(turned & ~trial.linear)

    def rescues(self, f: Array, f_trial: Array, predicted: Array, noise: Array) -> Array:
        """Whether it makes a good step of a trial that has raised f."""
        worth = f - f_trial + self.gain > _WORTH_A_RESCUE * predicted + noise
        return (f_trial > f + noise) & worth


def scaling(
    start: Any, linear: Array, push: Map, feasible: FeasibleSet
) -> tuple[Correction, Array]:
    """The best common factor on the linear variables, and whether to begin with it.

    Solving for each, with poor nonlinear ones, gives huge amplitudes that cancel, or wrong signs.
    """
    v = xp.where(linear, start.x, 0)
    slope, curvature = dot(xp.where(linear, start.g, 0), v), dot(Jv := push(v), Jv)
    t = divide(-slope, curvature)
    step, gain = t * v, -t * slope / 2
    wanted = gain > xp.where(xp.abs(t) > _FAR, _WORTH_A_STEP, 1 - _WORTH_A_STEP) * start.f
    usable = (gain < xp.inf) & ~xp.any(feasible.blocks(start.x, step))
    return Correction(step, gain), wanted & usable

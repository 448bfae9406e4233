"""When J alone proves a minimum, so that the check of the curvature is not needed.

J must have full rank, and a Gauss-Newton step must have nothing to gain. That leaves a saddle,
which a descent reaches only along an exact symmetry. So each long step is perturbed, and the next
step undoes that only near a minimum.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arithmetic import divide, epsilon
from jaxqn._core.engine import xp
from jaxqn._objectives.squares import Linearization

# A step is long if it should gain more than this share of the f that it leaves.
_LONG = 1e-4

# Its perturbation changes r by at most this share of what it leaves.
PERTURBATION = 1e-3

# The least perturbation changes f by this many times `least_gain`. That reveals a saddle even if
# each step moves only 2% further from it.
_VISIBLE = 1e4

# In float32, a gain of eps·f would leave x a standard error away in a fit to a million points.
_LEAST_GAIN = 1e-10

# With noise in the model, a step of this many standard errors is left if steps stop shrinking, and
# otherwise one of the square of that.
_NEGLIGIBLE = 0.1

# A misfit below this share of what rounding x does is only the tail of an exact fit.
_TAIL = 1e-5


def least_gain(f: Array) -> Array:
    return min(epsilon(f), _LEAST_GAIN) * f


def value_rounding(f: Array, x_rounding: Array) -> Array:
    """What rounding x does to f: ‖r‖ times what it does to r."""
    return xp.sqrt(2 * f) * xp.sqrt(x_rounding)


def with_noise(x_rounding: Array, trial: Linearization) -> Array:
    """Noise in a differenced model moves r just as rounding x does."""
    return x_rounding if trial.noise is None else x_rounding + trial.noise


class Prospect(NamedTuple):
    """What Gauss-Newton's step from a point promises. Every fit with a J stops by this test."""

    f: Array
    gain: Array
    last_gain: Array
    x_rounding: Array  # the square of what rounding x does to r
    still: Array  # the step would not change x
    regular: Array  # J has full rank

    @property
    def is_spent(self) -> Array:
        rounded = is_rounding(self.gain, self.last_gain, self.x_rounding)
        return (self.gain <= least_gain(self.f)) | self.still | rounded

    def proves_minimum(self, perturbed: Array | bool) -> Array:
        """There is no saddle either where the residuals are only a few roundings."""
        no_saddle = perturbed | (self.f <= 16 * self.x_rounding)
        return (self.regular & self.is_spent & no_saddle) | (self.f == 0)


def standard_gain(trial: Linearization) -> Array:
    """The gain of a step of one standard error: s²/2, for residuals that scatter by s."""
    return trial.f / trial.size.astype(trial.f.dtype)


def is_negligible(gain: Array, last_gain: Array, trial: Linearization) -> Array:
    """Whether the step that is left is far below a standard error."""
    small = _NEGLIGIBLE**2 * standard_gain(trial)
    return (gain <= _NEGLIGIBLE**2 * small) | is_rounding(gain, last_gain, small)


def is_rounding(now: Array, before: Array, rounding: Array) -> Array:
    """Whether a quantity is within `rounding`, and still at least a quarter of what it was."""
    return (now <= rounding) & (now >= before / 4)


def is_drowned(trial: Linearization, x_rounding: Array) -> Array:
    """Whether heavily weighted residuals round by so much that f cannot follow the others."""
    least, most = _TAIL * x_rounding, x_rounding / epsilon(x_rounding) ** 0.5
    return (trial.misfit > least) & (trial.misfit < most) & ~xp.all(trial.linear)


def is_long(gain: Array, left: Array) -> Array:
    return gain > _LONG * left


def perturbation(
    f: Array, gain: Array, x_rounding: Array, perturbed: Array, n: int = 1
) -> tuple[Array, Array]:
    """By how much a step should also move r along each of n directions, and whether that counts.

    Only a long step does, and all of it together must not make the next one long.
    """
    left = xp.maximum(f - gain, 0)
    wanted = is_long(gain, left) & (n * _VISIBLE * least_gain(left) <= _LONG * left)
    length = xp.sqrt(xp.where(wanted, _VISIBLE * least_gain(left), 0))
    return length, xp.where(is_long(gain, left), survives(length, x_rounding), perturbed)


def is_blocked(
    feasible: FeasibleSet, x: Array, f: Array, free: Array, column_norms: Array
) -> Array:
    """Whether a free variable is so near a bound that it may have blocked the perturbation."""
    reach = divide(PERTURBATION * xp.sqrt(f), column_norms)
    return xp.any(free & (feasible.blocks(x, reach) | feasible.blocks(x, -reach)))


def survives(length: Array, x_rounding: Array) -> Array:
    """Whether a perturbation that changes r by `length` is ten times what rounding x does."""
    return length**2 > 100 * x_rounding

"""When J alone proves a minimum, so that the check of the curvature is not needed.

J must have full rank, and a Gauss-Newton step must have nothing to gain. That leaves a saddle,
which a descent reaches only along an exact symmetry. So a long step is perturbed.
"""

from jax import Array

from jaxqn._core.arithmetic import epsilon

# A step that changes r by more than LONG·‖r‖ is perturbed by this share, which the next undoes.
LONG, PERTURBATION = 1e-2, 1e-3

# In float32, a gain of eps·f would leave x a standard error away in a fit to a million points.
_LEAST_GAIN = 1e-10


def holds(f: Array, gain: Array, last_gain: Array, x_rounding: Array, still: Array) -> Array:
    """Whether nothing is left of this `gain`. The step is `still` if it would not change x."""
    no_gain = gain <= min(epsilon(f), _LEAST_GAIN) * f
    return no_gain | still | is_rounding(gain, last_gain, x_rounding)


def is_rounding(now: Array, before: Array, x_rounding: Array) -> Array:
    """Rounding has the last word once a step no longer takes three quarters off what is left."""
    return (now <= x_rounding) & (now >= before / 4)


def survives(length: Array, x_rounding: Array) -> Array:
    """Whether a perturbation that changes r by `length` is ten times what rounding x does."""
    return length**2 > 100 * x_rounding

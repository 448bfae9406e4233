"""Newton's steps for unknowns that must move by decades, as concentrations do.

Their path to the root bends too much for a trust region, and a full step overshoots a bound. So
each variable's step is cut on its own, and none waits for another.
"""

from jax import Array

from jaxqn._bounds import Box, FeasibleSet
from jaxqn._core.engine import xp

# The most by which one step may multiply or divide a distance. Of random equilibria in products or
# quotients, 100 solves fewer, and so does a limit on falls alone.
_FACTOR = 10.0


def origin(feasible: FeasibleSet, x: Array) -> Array:
    """Whence each variable's distance is measured: its nearer bound, or 0 if none is finite."""
    if not isinstance(feasible, Box):
        return xp.zeros_like(x)
    bound = xp.where(feasible.nearer_side(x) > 0, feasible.upper, feasible.lower)
    return xp.where(xp.isfinite(bound), bound, 0)


def sizes(feasible: FeasibleSet, x: Array) -> Array:
    distance = xp.abs(x - origin(feasible, x))
    return xp.where(distance > 0, distance, 1)


def limited(feasible: FeasibleSet, x: Array, d: Array) -> Array:
    """x + d, with no distance changed by more than a decade. One of 0 may become any."""
    zero = origin(feasible, x)
    ends = zero + (x - zero) / _FACTOR, zero + (x - zero) * _FACTOR
    cut = xp.clip(x + d, xp.minimum(*ends), xp.maximum(*ends))
    return feasible.project(xp.where(x == zero, x + d, cut))

"""The quantiles of Student's t in JAX itself, since a callback to SciPy could not be exported.

With ν degrees of freedom, w = √(ν·log(1 + t²/ν)) has a density proportional to exp(−w²/2)·h(w),
where h = √(u/(1 − exp(−u))) and u = w²/ν. That is smooth and nearly normal for every ν ≥ 1.
"""

import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

from jaxqn._core.control import fori_loop
from jaxqn._core.engine import engine, xp

# Beyond this many units, a normal tail is below the rounding of float64.
_REACH = 9.0

# The logarithm of the tail is concave in w, so Newton's method converges in five steps or so.
_STEPS = 8


def quantile(dof: Array, sigmas: Array) -> Array:
    """The t that leaves the same tail as `sigmas` does of a normal distribution."""
    nodes, weights = (xp.asarray(a, dof.dtype) for a in np.polynomial.legendre.leggauss(64))
    s, weights = _REACH * (nodes + 1) / 2, _REACH * weights / 2

    def h(w: Array) -> Array:
        u = xp.maximum(w**2 / dof, xp.finfo(dof.dtype).eps)
        return xp.sqrt(u / -xp.expm1(-u))

    def tail(w: Array) -> Array:
        """The integral from w on, over exp(−w²/2)."""
        return xp.sum(weights * xp.exp(-w * s - s**2 / 2) * h(w + s))

    target = xp.log(2 * tail(0 * sigmas)) + (
        scipy if engine.is_numpy else jax.scipy
    ).special.log_ndtr(-sigmas)
    newton = lambda _, w: w + (xp.log(tail(w)) - w**2 / 2 - target) * tail(w) / h(w)
    return xp.sqrt(dof * xp.expm1(fori_loop(0, _STEPS, newton, sigmas) ** 2 / dof))

"""The quantiles of Student's t in JAX itself, since a callback to SciPy could not be exported.

With ν degrees of freedom, w = √(ν·log(1 + t²/ν)) has a density proportional to exp(−w²/2)·h(w),
where h = √(u/(1 − exp(−u))) and u = w²/ν. That is smooth and nearly normal for every ν ≥ 1.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

# Beyond this many units, a normal tail is below the rounding of float64.
_REACH = 9.0

# The logarithm of the tail is concave in w, so Newton's method converges in five steps or so.
_STEPS = 8


def quantile(dof: Array, sigmas: Array) -> Array:
    """The t that leaves the same tail as `sigmas` does of a normal distribution."""
    nodes, weights = (jnp.asarray(a, dof.dtype) for a in np.polynomial.legendre.leggauss(64))
    s, weights = _REACH * (nodes + 1) / 2, _REACH * weights / 2

    def h(w: Array) -> Array:
        u = jnp.maximum(w**2 / dof, jnp.finfo(dof.dtype).eps)
        return jnp.sqrt(u / -jnp.expm1(-u))

    def tail(w: Array) -> Array:
        """The integral from w on, over exp(−w²/2)."""
        return jnp.sum(weights * jnp.exp(-w * s - s**2 / 2) * h(w + s))

    target = jnp.log(2 * tail(0 * sigmas)) + log_ndtr(-sigmas)
    newton = lambda _, w: w + (jnp.log(tail(w)) - w**2 / 2 - target) * tail(w) / h(w)
    return jnp.sqrt(dof * jnp.expm1(lax.fori_loop(0, _STEPS, newton, sigmas) ** 2 / dof))

"""`poisson_residuals`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqn._core import data

# Up to this |v| the deviance comes from a series. Beyond it, cancellation costs under a digit.
_NEAR = 0.1


def poisson_residuals(expected: ArrayLike, counts: ArrayLike) -> Array:
    """Residuals that make `least_squares` a maximum-likelihood fit to counts.

        >>> counts = jnp.array([0, 3, 1, 4])
        >>> fit = jaxqn.least_squares(jaxqn.poisson_residuals, 1.0, (counts,))
        >>> print(f"{fit.x:.3f}")
        2.000

    They are the signed deviance residuals ±√(2(μ − n + n·log(n/μ))), with the sign of μ − n. Half
    their sum of squares is Poisson's negative log-likelihood, less a constant. Their variance is
    known, so ask for `covariance="absolute"`. They are smooth at μ = n, and √(2μ) in an empty bin.

    Args:
        expected: μ, the model's counts. Where it is negative, the residual is NaN.
        counts: n, the observed ones, which need not be whole. The two are broadcast together.
    """
    mu, n = data.as_quantity(expected, "expected"), data.as_quantity(counts, "counts")
    if not isinstance(n, jax.core.Tracer) and np.any(np.asarray(n) < 0):
        raise ValueError(
            "counts must be at least 0. Fit the raw counts, and put any background in the model."
        )
    # A model in NumPy stays there, and so keeps its float64.
    xp: Any = jnp if isinstance(mu, jax.Array) or isinstance(n, jax.core.Tracer) else np
    mu, n = xp.asarray(mu) * 1.0, xp.asarray(n)
    with np.errstate(all="ignore"):
        return _deviance_residuals(xp, mu, n.astype(mu.dtype))


def _deviance_residuals(xp: Any, mu: Array, n: Array) -> Array:
    """With v = (μ − n)/(μ + n), log(μ/n) = 2·atanh(v) = 2v + 2v³(1/3 + v²/5 + …)."""
    limits = jnp.finfo(mu.dtype)
    # At μ = 0 an empty bin would have an infinite slope.
    mu = xp.where((n == 0) & (mu >= 0), mu + math.sqrt(limits.tiny), mu)
    near = xp.abs(mu - n) < _NEAR * (mu + n)
    total = xp.where(near, mu + n, 1)
    v, series = xp.where(near, mu - n, 0) / total, 0.0
    for k in reversed(range(math.ceil(math.log(limits.eps, _NEAR) / 2))):
        series = 1 / (2 * k + 3) + v * v * series
    far = mu - n - n * xp.log(mu / xp.where(n == 0, 1, n))
    root = xp.sqrt(2 * xp.where(near, total - 2 * n * v * series, far))
    return root * xp.where(near, v, xp.sign(mu - n))

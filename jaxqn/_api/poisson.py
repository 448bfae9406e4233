"""`poisson_residuals`."""

import math
from typing import Any, NamedTuple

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
    if isinstance(mu, jax.Array) or isinstance(n, jax.core.Tracer):
        mu = jnp.asarray(mu) * 1.0
        return _residuals(*jnp.broadcast_arrays(mu, jnp.asarray(n).astype(mu.dtype)))
    with np.errstate(all="ignore"):  # a model in NumPy stays there, and so keeps its float64
        return _Deviance.of(np, mu := np.asarray(mu) * 1.0, np.asarray(n, mu.dtype)).residual


class _Deviance(NamedTuple):
    """With v = (μ − n)/(μ + n), log(μ/n) = 2·atanh(v) = 2v(1 + v²s), and s = 1/3 + v²/5 + …"""

    residual: Array
    mu: Array
    near: Array
    per_v: Array  # there, the residual divided by v
    log: Array  # log(μ/n), and there divided by v

    @classmethod
    def of(cls, xp: Any, mu: Any, n: Any) -> "_Deviance":
        limits = jnp.finfo(mu.dtype)
        floor = math.sqrt(limits.tiny)  # at μ = 0 an empty bin would have an infinite slope
        mu = xp.where((n == 0) & (mu >= 0), mu + floor, mu)
        near = xp.abs(mu - n) < _NEAR * (mu + n)
        v, s = (mu - n) / (mu + n), 0.0
        for k in reversed(range(math.ceil(math.log(limits.eps, _NEAR) / 2))):
            s = 1 / (2 * k + 3) + v * v * s
        log = xp.log(mu / xp.where(n == 0, floor, n))
        root = xp.sqrt(2 * xp.where(near, mu + n - 2 * n * v * s, mu - n - n * log))
        residual = root * xp.where(near, v, xp.sign(mu - n))
        return cls(residual, mu, near, root, xp.where(near, 2 + 2 * v * v * s, log))


@jax.custom_jvp
def _residuals(mu: Array, n: Array) -> Array:
    return _Deviance.of(jnp, mu, n).residual


@_residuals.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """r·dr = (1 − n/μ)·dμ − log(μ/n)·dn. Through the series, a fit would take twice as long."""
    (_, n), (d_mu, dn), r = primals, tangents, _residuals(*primals)
    _, mu, near, per_v, log = _Deviance.of(jnp, *primals)
    below = jnp.where(near, per_v, r)
    return r, jnp.where(near, mu + n, mu - n) / mu / below * d_mu - log / below * dn

"""The factor s² that turns the inverse of a fit's weighted JᵀJ into its covariance."""

import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqn._core.arithmetic import divide, matmul, sqrt
from jaxqn._core.engine import xp
from jaxqn._objectives.loss import Loss

# Residuals of unit variance, at even steps of probability.
_NORMAL = np.array([statistics.NormalDist().inv_cdf((k + 0.5) / 512) for k in range(512)])

# Beyond this many known errors, a residual is an outlier.
_OUTLYING = 4.0


class Influence(NamedTuple):
    """Means over the residuals, of ψ = rρ′ and of its slope ψ′."""

    square: Array  # ψ²
    slope: Array
    slope_square: Array
    weight: Array  # max(ψ′, 0), by which a row of J is weighted

    @classmethod
    def of(cls, r: Array, weights: tuple[Array, Array], counted: Array) -> "Influence":
        psi, slope = xp.nan_to_num(r * weights[0]), weights[1]
        terms = xp.stack([psi**2, slope, slope**2, xp.maximum(slope, 0)])
        return cls(*xp.mean(terms, axis=1, where=counted))

    @property
    def variance(self) -> Array:
        return xp.where(self.slope > 0, self.square * divide(self.weight, self.slope**2), xp.inf)


class Sandwich(NamedTuple):
    """For A⁻¹BA⁻¹, where A weights each row of J by ψ′ and B by ψ²."""

    meat: Array  # the triangular factor of B
    deficit: Array | None  # what the rows with ψ′ < 0 take off A

    @classmethod
    def of(cls, r: Array, factor: Callable[[Array], Array], weights: tuple | None) -> "Sandwich":
        """`factor` gives R of J with its rows multiplied by these numbers."""
        if not weights:
            return cls(factor(r), None)
        R = factor(sqrt(-weights[1]))
        return cls(factor(r * weights[0]), matmul(R.T, R))

    def in_units(self, units: Array) -> "Sandwich":
        """For the variables x / units."""
        deficit = None if self.deficit is None else units[:, None] * self.deficit * units[None]
        return Sandwich(self.meat * units[None], deficit)

    def factor(self, inverse: Array) -> Array:
        """F with FᵀF = A⁻¹BA⁻¹, from the `inverse` of A without the deficit."""
        if self.deficit is not None:
            size = sqrt(xp.diag(inverse))
            outer = size[:, None] * size[None]
            scaled, deficit = divide(inverse, outer), xp.where(outer > 0, self.deficit * outer, 0)
            identity = xp.diag(xp.ones_like(size))
            inverse = outer * xp.linalg.solve(identity - matmul(scaled, deficit), scaled)
        return matmul(self.meat, inverse).astype(inverse.dtype)


class Scatter(NamedTuple):
    size: Any  # of r
    rows: Any  # the residuals that count
    error: Any = 1.0  # of each residual, if that is known
    seen: Influence | None = None  # with a robust loss
    expected: Influence | None = None  # of normal residuals with that error, and the outliers
    sandwich: Sandwich | None = None

    @classmethod
    def of(
        cls, r: Array, felt: Array, loss: Loss | None, weights: tuple | None, error: Array
    ) -> "Scatter":
        """A residual that is 0 whatever x is, as one of zero weight, does not count."""
        counted = (r != 0) | felt
        rows = xp.sum(counted, dtype=xp.int32)
        if not (loss and weights):
            return cls(r.size, rows, error)
        normal = error.astype(r.dtype) * xp.asarray(_NORMAL, r.dtype)
        expected = Influence.of(normal, loss.of(normal**2)[1], normal != 0)  # type: ignore[arg-type]
        outlying = counted & (xp.abs(r) > _OUTLYING * error.astype(r.dtype))
        excess = xp.sum(xp.nan_to_num(r * weights[0]) ** 2, where=outlying)
        excess = divide(excess, xp.sum(counted & ~outlying, dtype=r.dtype))
        expected = expected._replace(square=expected.square + excess)
        return cls(r.size, rows, error, Influence.of(r, weights, counted), expected)

    def plain(self, share: float | None) -> "Scatter":
        """Given the `share` of the residuals that count, SciPy's s², whatever the loss."""
        return self if share is None else Scatter(self.size, share * self.size, self.error)

    def variance(self, f: Array, rank: Array, absolute: Array | bool) -> Array:
        """With a robust loss it is Huber's second estimate, in which an outlier's size is lost."""
        rows = xp.asarray(self.rows).astype(f.dtype)
        total, known = 2 * f, xp.square(xp.asarray(self.error).astype(f.dtype))
        if self.seen and self.expected:
            spread = divide(self.seen.slope_square, self.seen.slope**2) - 1
            total, known = (rows + rank * spread) * self.seen.variance, self.expected.variance
        estimate = xp.where(rows > rank, divide(total, rows - rank), xp.inf)
        return xp.where(absolute, known, estimate).astype(f.dtype)

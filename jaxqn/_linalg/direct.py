"""Solving with the Hessian by its eigenvectors, in O(n²) memory."""

from typing import NamedTuple

import jax
from jax import Array, lax

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import barrier, diagonal, divide, matmul, max_norm, two_norm
from jaxqn._core.control import at_once, fori_loop
from jaxqn._core.engine import xp
from jaxqn._linalg.inverse import Inverse, Map, strong_curvature

# The first solve and two corrections. A sum of squares gives products that are far more accurate
# than its matrix, and the corrections recover that.
_PASSES = 3

# The error of an eigenvalue, in units of eps times the largest.
_ROUNDING = 4

# Products that are taken together. Each holds a copy of the objective's intermediate values.
_AT_ONCE = 64


class Spectrum(NamedTuple):
    """A Hessian in the variables x / scale. A variable with a scale of 0 is left out."""

    scale: Array
    values: Array
    vectors: Array  # as columns
    weak: Array

    @classmethod
    def of(cls, A: Array, scale: Array, least: Array | float, eps: float) -> "Spectrum":
        used = scale != 0
        scaled = scale[:, None] * A * scale[None]
        scaled = xp.where(used[:, None] & used[None], scaled, xp.eye(len(A), dtype=A.dtype))
        values, vectors = xp.linalg.eigh(scaled)
        return cls(scale, values, vectors, used).with_weak_up_to(least, eps)

    def with_weak_up_to(self, least: Array | float, eps: float) -> "Spectrum":
        """Curvatures up to `least` are weak, and so are those that rounding explains."""
        rounding = _ROUNDING * eps * max_norm(self.values)
        return self._replace(weak=xp.abs(self.values) <= least + rounding)

    @classmethod
    def of_factor(cls, R: Array, scale: Array, rounding: Array) -> "Spectrum":
        """Of RᵀR, with twice the digits. `rounding` is a share of the largest singular value."""
        # A variable that is left out gets a row of its own, or it would mix with weak directions.
        rows = xp.concatenate([R * scale[None], xp.diag((scale == 0).astype(R.dtype))])
        _, roots, rows = xp.linalg.svd(rows, full_matrices=False)
        return cls(scale, roots**2, rows.T, roots <= rounding * roots[0])

    def lifted(self, basis: Array) -> "Spectrum":
        """In x = `basis` @ y, from one in y. Its vectors are then no longer orthonormal."""
        scale = at_once(two_norm, basis * self.scale[None])
        vectors = divide(matmul(basis, self.directions), scale[:, None])
        return self._replace(scale=scale, vectors=vectors)

    @property
    def directions(self) -> Array:
        """The eigenvectors, in the user's units."""
        return self.scale[:, None] * self.vectors

    @property
    def weak_shares(self) -> Array:
        """Of each scaled variable, in the weak directions."""
        return xp.sqrt(xp.sum(xp.where(self.weak[None], self.vectors**2, 0), axis=1))

    def inverse_values(self, left_out: Array) -> Array:
        return divide(1.0, xp.where(left_out, 0, self.values))

    def inverse(self) -> Array:
        """As a matrix, without the weak directions."""
        return matmul(self.directions * self.inverse_values(self.weak)[None], self.directions.T)

    def solve(self, b: Array, left_out: Array) -> Array:
        parts = xp.sum(self.directions * b[:, None], axis=0)
        return self.combination(divide(parts, xp.where(left_out, 0, self.values)))

    def combination(self, weights: Array) -> Array:
        return xp.sum(self.directions * weights[None], axis=1)


def products_with(product: Map, rows: Array) -> Array:
    """The product with each row."""
    if len(rows) <= _AT_ONCE:
        return jax.vmap(product)(rows)
    padded = xp.pad(rows, ((0, -len(rows) % _AT_ONCE), (0, 0)))  # so that one loop serves
    return lax.map(product, padded, batch_size=_AT_ONCE)[: len(rows)]


class Direct:
    def __init__(self, product: Map, x: Array, eps: float) -> None:
        self.product, self.eps = product, eps
        self.matrix = products_with(product, xp.eye(x.size, dtype=x.dtype))
        self.root_diagonal = xp.sqrt(xp.abs(diagonal(self.matrix)))

    def spectrum(self, used: Array, least: Array) -> Spectrum:
        scale = xp.where(used, divide(1.0, self.root_diagonal), 0)
        return Spectrum.of(self.matrix, scale, least, self.eps)

    def inverse(self, used: Array, least: Array) -> Inverse:
        spectrum = self.spectrum(used, least)
        weak, zeros = spectrum.weak, xp.zeros_like(spectrum.scale)
        soft = weak | (xp.abs(spectrum.values) <= strong_curvature(self.eps))

        def corrected(left_out: Array, b: Array, z: Array) -> Array:
            residual = lambda z: barrier(b - xp.where(used, self.product(z), 0))
            correct = lambda _, z: z + spectrum.solve(residual(z), left_out)
            return fori_loop(0, _PASSES, correct, z)

        mixture = spectrum.combination(xp.where(weak, arbitrary(zeros, 0), 0))
        return Inverse(
            solve=lambda b, drop: corrected(weak & drop, b, zeros),
            relax=lambda b: spectrum.solve(b, soft),
            weak=corrected(weak, zeros, mixture),
            ill_conditioned=xp.any(soft),
            found=xp.all(xp.isfinite(spectrum.values)),
        )

"""The matrix D from which L-BFGS starts at each iteration: three ways to learn it, or none.

Each is made from H₀, `updated` by a step, and gives `D`. E is sᵀy over the cubic factor, if any.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, epsilon
from jaxqn._core.engine import xp
from jaxqn._core.reduction import stored, sums
from jaxqn._methods.base import Pair

# After k steps, the averages span about the last k over this many. From 5 to 15 does alike on
# CUTEst, and far better than a fixed span: quick at first, and steady in a long run.
_FORGETTING = 10

# The diagonal must fit a step this much better than a scalar does. Without a margin it is also
# used where it is only noise. Problems in which each variable waits for its neighbour, such as the
# chained Rosenbrock function, then take ten times the evaluations.
_MARGIN = 1.5


class Scalar(NamedTuple):
    """D = (yᵀs / yᵀy)·I."""

    D: Array

    @classmethod
    def of(cls, H0: Array, x: Array) -> "Scalar":
        return cls(xp.mean(H0))

    def updated(self, s: Array, y: Array, E: Array, pair: Pair) -> "Scalar":
        return Scalar(divide(E, pair.yy))


class Identity(NamedTuple):
    """D = I, whatever H₀ and the steps."""

    D: Array

    @classmethod
    def of(cls, H0: Array, x: Array) -> "Identity":
        return cls(xp.ones((), x.dtype))

    def updated(self, s: Array, y: Array, E: Array, pair: Pair) -> "Identity":
        return self


class Diagonal(NamedTuple):
    """D ← D·yᵀs / yᵀDy, then 1/Dᵢ ← 1/Dᵢ + yᵢ² / yᵀs − (sᵢ/Dᵢ)² / Σⱼ(sⱼ²/Dⱼ), kept positive."""

    D: Array

    @classmethod
    def of(cls, H0: Array, x: Array) -> "Diagonal":
        return cls(H0 * xp.ones_like(x))

    def updated(self, s: Array, y: Array, E: Array, pair: Pair) -> "Diagonal":
        D = self.D
        yDy, sBs = sums(y * (D * y), s * divide(s, D))
        growth = 1 + y * divide(1.0, yDy) * D * y - s * divide(s * divide(1.0, sBs), D)
        return Diagonal(divide(E, yDy) * D / xp.maximum(growth, epsilon(D)))


class Adaptive(NamedTuple):
    """D = γN while the diagonal N explains the steps better than a scalar does, and else γI.

    Nᵢ ∝ √(mean sᵢ² / mean yᵢ²) makes sᵀN⁻¹s·yᵀNy least, and so brings Ny closest to s in
    angle. The two means are held as WN and W/N.
    """

    N: Array
    W: Array
    gamma: Array
    trusted: Array
    steps: Array

    @classmethod
    def of(cls, H0: Array, x: Array) -> "Adaptive":
        ones, one = xp.ones_like(x), xp.ones((), x.dtype)
        return cls(H0 * ones, ones / x.size, one, xp.bool_(True), 0 * one)

    @property
    def D(self) -> Array:
        return self.gamma * xp.where(self.trusted, self.N, 1)

    def updated(self, s: Array, y: Array, E: Array, pair: Pair) -> "Adaptive":
        N, steps = self.N, self.steps + 1
        # An sᵢ that was rounded to 0 would look like high curvature, and xᵢ would never move.
        s = xp.abs(s) + epsilon(s) * xp.abs(pair.x_next)
        sBs_terms, yNy_terms = stored(s * divide(s, N)), y * (N * y)
        sBs, yNy = sums(sBs_terms, yNy_terms)
        advantage = divide(pair.ss, sBs) * divide(pair.yy, yNy)
        trusted = ~((advantage > 0) & (advantage <= _MARGIN))  # also if yᵀy is out of range

        # The floor keeps a variable that never moves from decaying to 0/0.
        past = steps / (steps + _FORGETTING) * self.W + epsilon(s) / s.size
        mean_s = past + sBs_terms * divide(1.0, sBs)
        mean_y = past + yNy_terms * divide(1.0, yNy)
        ratio = xp.sqrt(mean_s / mean_y)
        N = divide(E, yNy) * N * ratio
        (yNy,) = sums(y * (N * y))
        gamma = divide(E, xp.where(trusted, yNy, pair.yy))
        return Adaptive(N, mean_y * ratio, gamma, trusted, steps)


Scaling = Identity | Scalar | Diagonal | Adaptive
SCALINGS: dict[str, type[Scaling]] = {
    "diagonal": Diagonal,
    "scalar": Scalar,
    "identity": Identity,
    "adaptive": Adaptive,
}

"""The memoryless modified SR1 paper (Modarres, Hassan and Leong 2009), and its baselines."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, dot, epsilon, sqrt
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums
from jaxqn._methods.base import FirstTrial, Memory, Method, Pair

# Birgin and Martínez restart when the cosine between −d and g falls below this.
_LEAST_COSINE = 1e-3


def modified_secant(pair: Pair) -> tuple[Array, Array, Array]:
    """ỹ = y + (φ / sᵀs)·s, with sᵀỹ and ỹᵀỹ. ỹ is y where φ is noise or would leave sᵀỹ ≤ 0."""
    phi = pair.phi()
    phi = xp.where(pair.sy + phi > 0, phi, 0)
    mu, sy = divide(phi, pair.ss), pair.sy + phi
    # Cauchy and Schwarz's bound keeps the expanded ỹᵀỹ from cancelling to nothing.
    yy = xp.maximum(pair.yy + mu * (pair.sy + sy), sy * divide(sy, pair.ss))
    return pair.y + mu * pair.s, sy, yy


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Memoryless(Method):
    """A method that builds H afresh from each step, so H₀ serves the first step only."""

    scale_initial: bool = False

    @abc.abstractmethod
    def identity(self, scale: Array, zeros: Array) -> Memory:
        """The memory that stands for scale·I."""

    def start(self, x: Array, H0: Array) -> Memory:
        if H0.ndim:
            raise ValueError(
                f"{type(self).__name__} takes only a scalar hess_inv0. "
                'For a diagonal use "lbfgs", and for a matrix "bfgs".'
            )
        return self.identity(H0, xp.zeros_like(x))

    def restart(self, memory: Memory, diagonal: Array) -> Memory:
        return self.identity(xp.mean(diagonal), xp.zeros_like(diagonal))


class RankOne(NamedTuple):
    """H = λI + wwᵀ / wᵀỹ."""

    lam: Array
    w: Array
    wy: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class MMSR1(_Memoryless):
    """`"mmsr1"`: memoryless modified SR1, which needs the least memory and time an iteration.

        φ = 2(f − f₊) + (g₊ + g)ᵀs,   ỹ = y + (φ / sᵀs)·s,   A = sᵀs / sᵀỹ,   B = sᵀs / ỹᵀỹ,
        λ = A − √(A² − B),   w = s − λỹ,   H₊ = λI + wwᵀ / wᵀỹ

    s is the step, f and g are the value and gradient before it, f₊ and g₊ those after it, and
    y = g₊ − g. The estimate H₊ of the inverse Hessian comes from this one step, and is never
    formed as a matrix.

    Source: Modarres, Hassan and Leong, *Memoryless Modified Symmetric Rank-One Method for
    Large-Scale Unconstrained Optimization* (2009).
    """

    def identity(self, scale: Array, zeros: Array) -> RankOne:
        return RankOne(scale, zeros, xp.zeros_like(scale))

    def update(self, memory: RankOne, pair: Pair) -> RankOne:
        y, sy, yy = modified_secant(pair)
        A, gamma = divide(pair.ss, sy), divide(sy, yy)  # B = Aγ
        # √(A² − B) = A·sine, for the angle between s and ỹ. If they are parallel to within
        # rounding, the correction is 0/0: a sine of 0 leaves H₊ = λI.
        square = 1 - divide(gamma, A)
        sine = sqrt(xp.where(square > 4 * epsilon(A), square, 0))
        lam = gamma / (1 + sine)  # B / (A + √(A² − B)), which does not cancel
        return RankOne(lam, pair.s - lam * y, sy * sine / (1 + sine))

    def apply(self, memory: RankOne, v: Array) -> Array:
        lam, w, wy = memory
        return lam * v + divide(sums(w * v)[0], wy) * w


class OnePair(NamedTuple):
    gamma: Array
    s: Array
    y: Array
    sy: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class MMBFGS(_Memoryless):
    """`"mmbfgs"`: memoryless modified BFGS, which is L-BFGS with a single pair.

        ρ = 1 / sᵀỹ,   γ = sᵀỹ / ỹᵀỹ,   H₊ = γ·(I − ρsỹᵀ)(I − ρỹsᵀ) + ρssᵀ

    s is the step, ỹ the modified change of the gradient that `MMSR1` defines, and H₊ the estimate
    of the inverse Hessian.

    Source: Modarres, Hassan and Leong, *Memoryless Modified Symmetric Rank-One Method for
    Large-Scale Unconstrained Optimization* (2009), where it is a baseline.
    """

    def identity(self, scale: Array, zeros: Array) -> OnePair:
        return OnePair(scale, zeros, zeros, xp.zeros_like(scale))

    def update(self, memory: OnePair, pair: Pair) -> OnePair:
        y, sy, yy = modified_secant(pair)
        return OnePair(divide(sy, yy), pair.s, y, sy)

    def apply(self, memory: OnePair, v: Array) -> Array:
        gamma, s, y, sy = memory
        u = divide(dot(s, v), sy)
        r = gamma * (v - u * y)
        return r + (u - divide(dot(y, r), sy)) * s


class Conjugate(NamedTuple):
    theta: Array
    d: Array  # the last direction
    theta_gg: Array  # θ‖g‖² when it was chosen


@dataclasses.dataclass(frozen=True, kw_only=True)
class FRSCG(_Memoryless):
    """`"frscg"`: spectral conjugate gradients, in the form of Fletcher and Reeves.

        θ = sᵀs / sᵀy,   d₊ = −θg₊ + βs,   β = θ‖g₊‖² / (α·θ_previous·‖g‖²)

    d is the search direction, and s = αd the step along it. g and g₊ are the gradients before and
    after the step, and y = g₊ − g. The method's estimate of the inverse Hessian is θI.

    Source: Birgin and Martínez, *A Spectral Conjugate Gradient Method for Unconstrained
    Optimization* (2001), as the paper of `MMSR1` uses it for a baseline.
    """

    first_trial: FirstTrial = "length"

    c2: ClassVar[float] = 0.4

    def identity(self, scale: Array, zeros: Array) -> Conjugate:
        return Conjugate(scale, zeros, xp.zeros_like(scale))

    def update(self, memory: Conjugate, pair: Pair) -> Conjugate:
        theta = divide(pair.ss, pair.sy)
        return Conjugate(theta, self.direction(memory, pair.g), dot(memory.theta * pair.g, pair.g))

    def apply(self, memory: Conjugate, v: Array) -> Array:
        return memory.theta * v

    def direction(self, memory: Conjugate, g: Array) -> Array:
        steepest = -memory.theta * g
        d = steepest - divide(dot(steepest, g), memory.theta_gg) * memory.d  # βs, as s = αd
        descends = dot(d, g) <= -_LEAST_COSINE * sqrt(dot(d, d)) * sqrt(dot(g, g))
        return xp.where(descends, d, steepest)

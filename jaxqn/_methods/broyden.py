"""BFGS and Al-Baali's self-scaled Broyden family."""

import dataclasses
from typing import ClassVar, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, dot, epsilon, sqrt
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums
from jaxqn._methods.base import CubicSecant, DenseMethod, FirstTrial, Pair, times


class Correction(NamedTuple):
    """H₊ = growth·H + Σ (lrᵀ + rlᵀ), over the `terms` (l, r)."""

    growth: Array | float
    terms: tuple[tuple[Array, Array], ...]

    def of(self, H: Array) -> Array:
        both_ways = (xp.outer(left, right) + xp.outer(right, left) for left, right in self.terms)
        return sum(both_ways, self.growth * H)


def bfgs(H: Array, s: Array, y: Array) -> Array:
    return _bfgs(s, y, times(H, y)).of(H)


def _bfgs(
    s: Array, y: Array, Hy: Array, growth: Array | float = 1.0, factor: Array | float = 1.0
) -> Correction:
    """(I − ρsyᵀ) (growth·H) (I − ρysᵀ) + ρssᵀ / factor with ρ = 1 / yᵀs.

    `factor` acts as a factor on y would. The divisions are independent, which speeds small solves.
    """
    sy, yHy = sums(s * y, y * Hy)
    rho = divide(1.0, sy)
    weight = 1 / factor + growth * (yHy * rho)
    return Correction(growth, ((s, weight / 2 * rho * s - growth * rho * Hy),))


def _b(pair: Pair, gHg: Array) -> Array:
    """sᵀH⁻¹s / yᵀs, without the inverse: s is parallel to Hg."""
    return divide(pair.sg, gHg) * divide(pair.sg, pair.sy)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BFGS(DenseMethod):
    """`"bfgs"`: the standard quasi-Newton method, at O(n²) operations an iteration.

        ρ = 1 / yᵀs,   H₊ = (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ

    s is the step, y the change of the gradient, and H the estimate of the inverse Hessian.

    Source: Nocedal and Wright, *Numerical Optimization* (2006).
    """

    c2: ClassVar[float] = 0.4
    preconditions: ClassVar[bool] = True
    terms: ClassVar[int] = 1  # of its correction

    def update(self, memory: Array, pair: Pair) -> Array:
        Hy, gHg = times(memory, pair.y), dot(pair.g, times(memory, pair.g))
        return self.correction(pair, Hy, gHg).of(memory)

    def correction(self, pair: Pair, Hy: Array, gHg: Array) -> Correction:
        return _bfgs(pair.s, pair.y, Hy)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SSBFGS(CubicSecant, BFGS):
    """`"ssbfgs"`: self-scaled BFGS.

        b = sᵀH⁻¹s / yᵀs,   τ = min(1, 1/b),   H₊ = the BFGS update of H / τ

    s is the step, y the change of the gradient, and H the estimate of the inverse Hessian.
    BFGS is slow to correct an H that is too small, so this method first enlarges it.

    Source: Al-Baali, *Numerical Experience with a Class of Self-Scaling Quasi-Newton Algorithms*
    (1998).

    Args:
        cubic: Scale y by 1 + 3φ / sᵀy, kept between 0.2 and 2, so that it gives the curvature at
            the end of the step and not the mean over it. φ = 2(f − f₊) + (g₊ + g)ᵀs comes from the
            values f and gradients g at both ends, and is 0 on a quadratic. "auto" turns this on.
    """

    first_trial: FirstTrial = "capped"

    c2: ClassVar[float] = 0.9

    def correction(self, pair: Pair, Hy: Array, gHg: Array) -> Correction:
        factor = self.secant_factor(pair)
        growth = xp.maximum(1, _b(pair, gHg) * (1 / factor))
        return _bfgs(pair.s, pair.y, Hy, growth, factor)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SSBroyden(BFGS):
    """`"ssbroyden"`: a self-scaled member of Broyden's family, chosen anew at each step.

        v = s / yᵀs − Hy / yᵀHy,   H₊ = (H − HyyᵀH / yᵀHy + μ·(yᵀHy)·vvᵀ) / τ + ssᵀ / yᵀs

    s is the step, y the change of the gradient, and H the estimate of the inverse Hessian.
    Al-Baali's rule chooses the scale τ and Broyden's parameter μ. With both at 1 this is BFGS.

    Source: Al-Baali, *Numerical Experience with a Class of Self-Scaling Quasi-Newton Algorithms*
    (1998).
    """

    first_trial: FirstTrial = "capped"

    c2: ClassVar[float] = 0.9
    terms: ClassVar[int] = 2

    def correction(self, pair: Pair, Hy: Array, gHg: Array) -> Correction:
        s, y, n = pair.s, pair.y, pair.x.size
        eps = epsilon(s)
        yHy = dot(y, Hy)
        b = xp.maximum(_b(pair, gHg), eps)
        h = xp.maximum(divide(yHy, pair.sy), eps)
        a = b * h - 1
        # a = 0 when s is parallel to Hy. Then v = 0, and θ = 0 is as good as any.
        parallel = a <= eps**0.5
        a = xp.where(parallel, 1, a)
        r = xp.minimum(1, h / ((1 + a) * (1 + xp.sqrt(a / (1 + a)))))  # h(1 − √(a/(1 + a)))
        theta = xp.where(parallel, 0, xp.maximum((r - 1) / a, xp.minimum(1 / r, (1 - b) / b)))
        sigma = xp.maximum(1 + a * theta, eps)
        mu = (1 - theta) / sigma
        p = sigma ** (1 / (1 - n)) if n > 1 else 1.0
        q = xp.minimum(1, 1 / b)
        tau = xp.where(theta <= 0, xp.minimum(q * p, sigma), q * xp.minimum(p, divide(1.0, theta)))
        v = divide(s, pair.sy) - divide(Hy, yHy)
        root = sqrt(yHy) * v  # v alone may be too large to square
        growth, terms = _bfgs(s, y, Hy, 1 / tau)
        return Correction(growth, (*terms, (root, (mu - 1) / (2 * tau) * root)))

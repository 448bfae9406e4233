"""BFGS and Al-Baali's self-scaled Broyden family."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import divide, dot, epsilon, sqrt
from jaxqn._methods.base import CubicSecant, DenseMethod, FirstTrial, Pair, times


def bfgs(
    H: Array, s: Array, y: Array, growth: Array | float = 1.0, factor: Array | float = 1.0
) -> Array:
    """(I − ρsyᵀ) (growth·H) (I − ρysᵀ) + ρssᵀ / factor with ρ = 1 / yᵀs, as a rank-two correction.

    `factor` acts as a factor on y would. No division waits for another, which small solves feel.
    """
    Hy, sy = times(H, y), dot(s, y)
    weight = 1 / factor + growth * divide(dot(y, Hy), sy)
    u = weight / 2 * divide(s, sy) - growth * divide(Hy, sy)
    return growth * H + (jnp.outer(s, u) + jnp.outer(u, s))


def _b(H: Array, pair: Pair) -> Array:
    """sᵀH⁻¹s / yᵀs, without the inverse: s is parallel to Hg."""
    return divide(pair.sg, dot(pair.g, times(H, pair.g))) * divide(pair.sg, pair.sy)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BFGS(DenseMethod):
    """`"bfgs"`: H₊ = (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ with ρ = 1 / yᵀs, in O(n²)."""

    c2: ClassVar[float] = 0.4
    preconditions: ClassVar[bool] = True

    def update(self, memory: Array, pair: Pair) -> Array:
        return bfgs(memory, pair.s, pair.y)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SSBFGS(CubicSecant, BFGS):
    """`"ssbfgs"`: self-scaled BFGS.

    BFGS is slow to correct an H that is too small. This method first enlarges H by 1/τ,
    where τ = min(1, 1/b) and b = sᵀH⁻¹s / yᵀs.

    Args:
        cubic: Scale y by 1 + 3φ / sᵀy, with φ = 2(f − f₊) + (g₊ + g)ᵀs, so that the secant
            gives the curvature at the end of the step. "auto" does.
    """

    first_trial: FirstTrial = "capped"

    c2: ClassVar[float] = 0.9

    def update(self, memory: Array, pair: Pair) -> Array:
        factor = self.secant_factor(pair)
        growth = jnp.maximum(1, _b(memory, pair) * (1 / factor))
        return bfgs(memory, pair.s, pair.y, growth, factor)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SSBroyden(BFGS):
    """`"ssbroyden"`: Al-Baali's choice of both the scale τ and the Broyden parameter ϕ.

    H₊ = (H − HyyᵀH / yᵀHy + ϕ·(yᵀHy)·vvᵀ) / τ + ssᵀ / yᵀs,   v = s / yᵀs − Hy / yᵀHy
    """

    first_trial: FirstTrial = "capped"

    c2: ClassVar[float] = 0.9

    def update(self, memory: Array, pair: Pair) -> Array:
        H, s, y, n = memory, pair.s, pair.y, pair.x.size
        eps = epsilon(s)
        Hy = times(H, y)
        yHy = dot(y, Hy)
        b = jnp.maximum(_b(H, pair), eps)
        h = jnp.maximum(divide(yHy, pair.sy), eps)
        a = b * h - 1
        # a = 0 when s is parallel to Hy. Then v = 0, and θ = 0 is as good as any.
        parallel = a <= eps**0.5
        a = jnp.where(parallel, 1, a)
        r = jnp.minimum(1, h / ((1 + a) * (1 + jnp.sqrt(a / (1 + a)))))  # h(1 − √(a/(1 + a)))
        theta = jnp.where(parallel, 0, jnp.maximum((r - 1) / a, jnp.minimum(1 / r, (1 - b) / b)))
        sigma = jnp.maximum(1 + a * theta, eps)
        phi = (1 - theta) / sigma
        p = sigma ** (1 / (1 - n)) if n > 1 else 1.0
        q = jnp.minimum(1, 1 / b)
        tau = jnp.where(
            theta <= 0, jnp.minimum(q * p, sigma), q * jnp.minimum(p, divide(1.0, theta))
        )
        v = divide(s, pair.sy) - divide(Hy, yHy)
        root = sqrt(yHy) * v  # v alone may be too large to square
        return bfgs(H, s, y, 1 / tau) + (phi - 1) / tau * jnp.outer(root, root)

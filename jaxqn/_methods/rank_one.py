"""SR1, and Mustafa's rank-one class with a scaled secant."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import divide, dot, epsilon
from jaxqn._methods.base import DenseMethod, FirstTrial, Pair, times

_POWELL = 0.2  # Powell's threshold, as the paper uses it


@dataclasses.dataclass(frozen=True, kw_only=True)
class SR1(DenseMethod):
    """`"sr1"`: H₊ = H + wwᵀ / wᵀy with w = s − Hy. H may become singular or indefinite.

    Args:
        powell_restart: Restart when |g₊ᵀg| ≥ 0.2‖g₊‖², as the rank-one paper does.
    """

    first_trial: FirstTrial = "decrease"
    scale_initial: bool = False
    powell_restart: bool = True

    c2: ClassVar[float] = 0.4

    def secant(self, pair: Pair) -> Array:
        """The vector that H₊ maps to s."""
        return pair.y

    def update(self, memory: Array, pair: Pair) -> Array:
        y = self.secant(pair)
        w = pair.s - times(memory, y)
        return memory + divide(jnp.outer(w, w), dot(w, y))

    def usable(self, memory: Array, pair: Pair) -> Array:
        y = self.secant(pair)
        w = pair.s - times(memory, y)
        # The usual test: below this the denominator is mostly rounding.
        return jnp.abs(dot(w, y)) > epsilon(w) ** 0.5 * jnp.linalg.norm(w) * jnp.linalg.norm(y)

    def wants_restart(self, pair: Pair) -> Array | bool:
        g, g_next = pair.g, pair.g_next
        return self.powell_restart and jnp.abs(dot(g_next, g)) >= _POWELL * dot(g_next, g_next)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PsiSR1(SR1):
    """`"psi-sr1"`: SR1 with ȳ = −ψ·(gᵀs / sᵀy)·y in place of y (Mustafa 2023).

    H need not stay positive definite, although the paper's Theorem II says so.

    Args:
        psi: ψ > 0, for which the paper gives no value. With exact steps, 1 gives plain SR1.
            From 0.5 to 10 the evaluations change by about a tenth, with no clear trend.
    """

    first_trial: FirstTrial = "length"
    psi: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.psi > 0:
            raise ValueError(f"psi must be positive, but is {self.psi}. Leave it out, or try 1.")

    def secant(self, pair: Pair) -> Array:
        return -self.psi * divide(pair.sg, pair.sy) * pair.y

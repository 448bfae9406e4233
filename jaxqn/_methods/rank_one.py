"""SR1, and Mustafa's rank-one class with a scaled secant."""

import dataclasses
from typing import ClassVar

from jax import Array

from jaxqn._core.arithmetic import divide, dot, epsilon
from jaxqn._core.engine import xp
from jaxqn._methods.base import DenseMethod, FirstTrial, Pair, times

_POWELL = 0.2  # Powell's threshold, as Mustafa's paper uses it


@dataclasses.dataclass(frozen=True, kw_only=True)
class SR1(DenseMethod):
    """`"sr1"`: the symmetric rank-one update of the textbooks.

        w = s − Hy,   H₊ = H + wwᵀ / wᵀy

    s is the step, y the change of the gradient g, and H the estimate of the inverse Hessian.
    On a quadratic of n variables, H is exact after n updates, so the next step ends the solve.
    Rounding can add iterations to that. H may become indefinite, so the search runs along +Hg
    where −Hg points uphill.

    Source: Nocedal and Wright, *Numerical Optimization* (2006).

    Args:
        powell_restart: Reset H whenever |g₊ᵀg| ≥ 0.2‖g₊‖², which is Powell's rule, and also
            where −Hg points uphill. The resets forfeit the finite termination.
    """

    scale_initial: bool = False
    powell_restart: bool = False

    def secant(self, pair: Pair) -> Array:
        """The vector that H₊ maps to s."""
        return pair.y

    def update(self, memory: Array, pair: Pair) -> Array:
        y = self.secant(pair)
        w = pair.s - times(memory, y)
        return memory + divide(xp.outer(w, w), dot(w, y))

    def direction(self, memory: Array, g: Array) -> Array:
        d = super().direction(memory, g)
        return d if self.powell_restart else xp.where(dot(d, g) > 0, -d, d)

    def usable(self, memory: Array, pair: Pair) -> Array:
        y = self.secant(pair)
        w = pair.s - times(memory, y)
        # The usual test: below this the denominator is mostly rounding.
        return xp.abs(dot(w, y)) > epsilon(w) ** 0.5 * xp.linalg.norm(w) * xp.linalg.norm(y)

    def wants_restart(self, pair: Pair) -> Array | bool:
        g, g_next = pair.g, pair.g_next
        return self.powell_restart and xp.abs(dot(g_next, g)) >= _POWELL * dot(g_next, g_next)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PsiSR1(SR1):
    """`"psi-sr1"`: SR1 with a scaled change of the gradient.

        ȳ = −ψ·(gᵀs / sᵀy)·y,   w = s − Hȳ,   H₊ = H + wwᵀ / wᵀȳ

    s is the step, g the gradient before it, y the change of the gradient, and H the estimate of
    the inverse Hessian. H need not stay positive definite, although the paper's Theorem II says so.

    Source: Mustafa, *The New Rank One Class for Unconstrained Problems Solving* (2023).

    Args:
        psi: The factor ψ > 0, for which the paper gives no value. With exact line searches,
            1 gives plain SR1.
        powell_restart: As for `SR1`, but on by default, because the paper's step 9 has the rule.
    """

    first_trial: FirstTrial = "decrease"
    powell_restart: bool = True
    psi: float = 1.0

    c2: ClassVar[float] = 0.4

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.psi > 0:
            raise ValueError(f"psi must be positive, but is {self.psi}. Leave it out, or try 1.")

    def secant(self, pair: Pair) -> Array:
        return -self.psi * divide(pair.sg, pair.sy) * pair.y

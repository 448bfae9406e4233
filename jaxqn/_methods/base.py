"""What a method is. s = x₊ − x, y = g₊ − g, and H estimates the inverse Hessian."""

import abc
import dataclasses
import typing
from typing import Any, ClassVar, Literal, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, matmul, total
from jaxqn._core.control import scan
from jaxqn._core.engine import Extensible, engine, xp

Memory = Any  # what a method remembers of past steps: any pytree of arrays that stands for H
FirstTrial = Literal["unit", "capped", "decrease", "length"]

# φ is a difference of values of f. It counts only above this many times their rounding.
_CLEAR_OF_NOISE = 10.0

# A cubic is a rough model over a long step. This range did best on CUTEst.
_CUBIC_RANGE = (0.2, 2.0)


class Pair(NamedTuple):
    """One step, as a method sees it.

    Attributes:
        x, x_next: The points before and after the step; `s` is their difference.
        g, g_next: The gradients there; `y` is their difference.
        decrease: f − f₊.
        noise: How much of `decrease` may be rounding; inf where the values are unknown.
        ss, sy, yy, sg: sᵀs, sᵀy, yᵀy and sᵀg.
    """

    x: Array
    x_next: Array
    g: Array
    g_next: Array
    decrease: Array
    noise: Array
    ss: Array
    sy: Array
    yy: Array
    sg: Array

    @staticmethod
    def terms(x: Array, x_next: Array, g: Array, g_next: Array) -> tuple[Array, ...]:
        """The vectors whose sums are `ss`, `sy`, `yy` and `sg`."""
        s, y = x_next - x, g_next - g
        return s * s, s * y, y * y, s * g

    # Computed where used, so that XLA need not store them.
    @property
    def s(self) -> Array:
        return self.x_next - self.x

    @property
    def y(self) -> Array:
        return self.g_next - self.g

    def phi(self) -> Array:
        """φ = 2(f − f₊) + (g₊ + g)ᵀs, which is 0 on a quadratic; and 0 where it is rounding."""
        phi = 2 * (self.decrease + self.sg) + self.sy
        return xp.where(xp.abs(phi) > _CLEAR_OF_NOISE * self.noise, phi, 0)

    def cubic_factor(self) -> Array:
        """1 + 3φ / sᵀy, within [0.2, 2]: the curvature at the end of the step over its mean."""
        return xp.clip(1 + 3 * divide(self.phi(), self.sy), *_CUBIC_RANGE)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(Extensible, abc.ABC):
    """A quasi-Newton formula: a frozen, hashable object with a few pure functions.

    Its `memory` is any pytree of arrays that stands for H, the estimate of the inverse Hessian.
    A subclass writes `start`, `update` and `apply`. The solver does the skipping, the restarts
    and the descent check.

    A subclass may also override `direction`, `direction_after`, `usable`, `restart`, `adopt`,
    `wants_restart` and `wants_stop`, the defaults of the arguments below, and two class
    attributes. `c2` (0.9) is the constant of the default `Zoom` search. `preconditions` (False)
    says that H is positive definite and may speed up the linear solve of a derivative.

    Args:
        first_trial: The first step that a line search tries. "unit" is the whole direction.
            "decrease" is the step that would repeat the last decrease of f. "capped" is the
            shorter of those two. "length" is a step as long as the last one.
        scale_initial: Begin, and restart, from H = (sᵀy / yᵀy)·I and not from the identity I.
            s is the step just taken, and y the change of the gradient. A `hess_inv0` is not scaled.
    """

    first_trial: FirstTrial = "unit"
    scale_initial: bool = True

    # `benchmarks.papers.tuning` chose each method's c2 and first_trial.
    c2: ClassVar[float] = 0.9
    preconditions: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.first_trial not in (choices := typing.get_args(FirstTrial)):
            raise ValueError(f"first_trial must be one of {choices}, not {self.first_trial!r}.")

    @abc.abstractmethod
    def start(self, x: Array, H0: Array) -> Memory:
        """The memory that stands for H₀, which is a scalar, a diagonal or a matrix."""

    @abc.abstractmethod
    def update(self, memory: Memory, pair: Pair) -> Memory:
        """The memory after a step that is `usable`."""

    @abc.abstractmethod
    def apply(self, memory: Memory, v: Array) -> Array:
        """The product of H with the vector v."""

    def direction(self, memory: Memory, g: Array) -> Array:
        """The search direction. By default, −Hg."""
        return -self.apply(memory, g)

    def direction_after(self, memory: Memory, g: Array, updated: Array) -> Array:
        """`direction`, for a method that can reuse work from `update`.

        If `updated` is true, an update has just run, and g is the `g_next` of its pair.
        """
        return self.direction(memory, g)

    def usable(self, memory: Memory, pair: Pair) -> Array:
        """Whether the formula holds for this step, by default if sᵀy > 0. Others are skipped."""
        return pair.sy > 0

    def restart(self, memory: Memory, diagonal: Array) -> Memory:
        """Forget all steps, and begin again from a diagonal H₀."""
        return self.start(diagonal, diagonal)

    def adopt(self, memory: Memory, diagonal: Array, factor: Array | None) -> Memory:
        """Begin again from the H that the solver has measured at a stall.

        `diagonal` estimates the diagonal of H. At small n, `factor` is a matrix F with H = FᵀF.
        """
        return self.restart(memory, diagonal)

    def wants_restart(self, pair: Pair) -> Array | bool:
        """The method's own rule for a restart."""
        return False

    def wants_stop(self, pair: Pair) -> Array | bool:
        """The method's own rule for giving up."""
        return False


@dataclasses.dataclass(frozen=True, kw_only=True)
class CubicSecant(Method):
    """A method that can scale y to the curvature at the end of the step."""

    cubic: bool = False

    def secant_factor(self, pair: Pair) -> Array | float:
        return pair.cubic_factor() if self.cubic else 1.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class DenseMethod(Method):
    """A method whose memory is the matrix H. A subclass writes only `update`."""

    def start(self, x: Array, H0: Array) -> Memory:
        return H0 if H0.ndim == 2 else xp.diag(xp.broadcast_to(H0, x.shape))

    def apply(self, memory: Memory, v: Array) -> Array:
        return times(memory, v)

    def adopt(self, memory: Memory, diagonal: Array, factor: Array | None) -> Memory:
        if factor is None:
            return self.restart(memory, diagonal)
        if engine.is_numpy:
            return self.start(diagonal, factor.T @ factor)
        # FᵀF as a product, or a sum of 16³ terms, would break up the one kernel of a small solve.
        if len(factor) < 16:
            return self.start(diagonal, total(factor[:, :, None] * factor[:, None, :]))
        add_row = lambda H, row: (H + xp.outer(row, row), None)
        return self.start(diagonal, scan(add_row, xp.zeros_like(factor), factor)[0])


def times(H: Array, v: Array) -> Array:
    """Hv for a symmetric H. Up to n = 16, a fused sum beats XLA's matrix product by a sixth."""
    return total(H * v[:, None]) if v.size <= 16 and not engine.is_numpy else matmul(H, v)

"""Robust losses: f = Σ C²·ρ(rᵢ²/C²)/2, for the residuals rᵢ and a scale C."""

import dataclasses
from collections.abc import Callable

import jax
from jax import Array

from jaxqn._core.engine import xp

# Each gives ρ(z), ρ′, which weights a residual in the gradient, and ρ′ + 2zρ″, in the Hessian.
Rho = tuple[Array, Array, Array]


def _soft_l1(z: Array) -> Rho:
    root = xp.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, 1 / root / (1 + z)  # 2(root − 1), without cancellation


def _huber(z: Array) -> Rho:
    root = xp.sqrt(xp.where(z <= 1, 1, z))
    return xp.where(z <= 1, z, 2 * root - 1), 1 / root, (z <= 1).astype(z.dtype)


def _cauchy(z: Array) -> Rho:
    slope = 1 / (1 + z)
    return xp.log1p(z), slope, slope * (2 * slope - 1)


def _arctan(z: Array) -> Rho:
    slope = 1 / (1 + z * z)
    return xp.arctan(z), slope, slope * (4 * slope - 3)


_ROBUST: dict[str, Callable[[Array], Rho]] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}
NAMES = "linear", *_ROBUST


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    scale: Array
    name: str = dataclasses.field(metadata={"static": True})
    absolute: bool = dataclasses.field(default=False, metadata={"static": True})  # errors are known

    @property
    def is_robust(self) -> bool:
        return self.name in _ROBUST

    def of(self, squares: Array) -> tuple[Array, tuple[Array, Array] | None]:
        """Each residual's part of 2f, and if the loss is robust, its two weights."""
        if not self.is_robust:
            return squares, None
        limits = xp.finfo(squares.dtype)
        unit = xp.minimum(xp.square(self.scale).astype(squares.dtype), 1 / limits.tiny)
        rho, *weights = _ROBUST[self.name](z := squares / unit)
        return xp.where(z < limits.eps**2, squares, unit * rho), (
            weights[0],
            weights[1],
        )  # z may underflow

"""Robust losses: f = Σ C²·ρ(rᵢ²/C²)/2, for the residuals rᵢ and a scale C."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def _huber(z: Array) -> Array:
    return jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1)


RHO: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),  # 2(√(1 + z) − 1), without cancellation
    "huber": _huber,
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    scale: Array
    name: str = dataclasses.field(metadata={"static": True})
    absolute: bool = dataclasses.field(default=False, metadata={"static": True})  # errors are known

    def terms(self, squares: Array) -> Array:
        """Each residual's part of 2f."""
        if self.name == "linear":
            return squares
        limits = jnp.finfo(squares.dtype)
        unit = jnp.minimum(jnp.square(self.scale).astype(squares.dtype), 1 / limits.tiny)
        z = squares / unit
        return jnp.where(z < limits.eps**2, squares, unit * RHO[self.name](z))  # z may underflow

    def weights(self, squares: Array) -> tuple[Array, Array] | None:
        """ρ′, which weights each residual in the gradient, and ρ′ + 2zρ″, in the Hessian."""
        if self.name == "linear":
            return None
        first = jax.grad(lambda squares: jnp.sum(self.terms(squares)))
        slope, change = jax.jvp(first, (squares,), (squares,))
        return slope, slope + 2 * change

"""Solving with the Hessian by its eigenvectors, in O(n²) memory."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, matmul, max_norm
from jaxqn._implicit.inverse import Inverse, Map, strong_curvature

# The first solve and two corrections. A sum of squares gives products that are far more accurate
# than its matrix, and the corrections recover that.
_PASSES = 3

# The error of an eigenvalue, in units of eps times the largest.
_ROUNDING = 4


class Direct:
    def __init__(self, product: Map, x: Array, eps: float) -> None:
        self.product, self.eps = product, eps
        self.matrix = jax.vmap(product)(jnp.eye(x.size, dtype=x.dtype))
        self.stiffness = jnp.sqrt(jnp.abs(jnp.diag(self.matrix)))

    def spectrum(self, used: Array, least: Array) -> tuple[Array, Array, Array]:
        """The eigenvalues and eigenvectors in scaled variables, and which of them are weak."""
        scale = jnp.where(used, divide(1.0, self.stiffness), 0)
        scaled = scale[:, None] * self.matrix * scale[None, :]
        scaled = jnp.where(used[:, None] & used[None, :], scaled, jnp.diag(jnp.ones_like(scale)))
        values, vectors = jnp.linalg.eigh(scaled)
        return values, vectors, jnp.abs(values) <= least + _ROUNDING * self.eps * max_norm(values)

    def inverse(self, used: Array, least: Array) -> Inverse:
        scale = jnp.where(used, divide(1.0, self.stiffness), 0)
        values, vectors, weak = self.spectrum(used, least)
        soft = jnp.abs(values) <= strong_curvature(self.eps)

        def without(left_out: Array, b: Array) -> Array:
            inverse = divide(1.0, jnp.where(left_out, 0, values))
            return scale * matmul(vectors, inverse * matmul(scale * b, vectors))

        def corrected(left_out: Array, b: Array, z: Array) -> Array:
            correct = lambda _, z: z + without(left_out, b - jnp.where(used, self.product(z), 0))
            return lax.fori_loop(0, _PASSES, correct, z)

        zeros = jnp.zeros_like(scale)
        mixture = scale * matmul(vectors, jnp.where(weak, arbitrary(values, 0), 0))
        return Inverse(
            solve=lambda b, drop: corrected(weak & drop, b, zeros),
            relax=lambda b: without(weak | soft, b),
            weak=corrected(weak, zeros, mixture),
            delicate=jnp.any(weak | soft),
            found=jnp.all(jnp.isfinite(values)),
        )

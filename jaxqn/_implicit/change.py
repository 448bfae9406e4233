"""How a problem changes under a derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arbitrary import arbitrary
from jaxqn._implicit.nan_tangents import tangent_sum

NO_FIRST = (
    "JAX cannot differentiate fun in the values that you vary ({}). Give the part that it cannot "
    "a rule with jax.custom_jvp, or pass those values through jax.lax.stop_gradient."
)
NO_SECOND = (
    "The derivatives of result.x, result.aux and result.grad need the second derivative of fun, "
    "which JAX cannot take ({}). Give fun's gradient a rule with jax.custom_jvp, or differentiate "
    "only result.fun, which needs none."
)


class Change(NamedTuple):
    """Only the objective's leaves that vary are differentiated."""

    varying: list[int]
    theta: list[Array]
    bounds: FeasibleSet
    total: Array
    moves_bounds: bool

    @classmethod
    def of(cls, primals: tuple, tangents: tuple, x: Array) -> "Change":
        """From (objective, bounds) and their tangents."""
        constants, bounds = jax.tree.leaves(tangents[0]), tangents[1]
        varying = [i for i, t in enumerate(constants) if _is_nonzero(t)]
        pairs = zip(jax.tree.leaves(primals), jax.tree.leaves(tangents), strict=True)
        return cls(
            varying,
            [constants[i] for i in varying],
            jax.tree.map(lambda t: t if _is_nonzero(t) else jnp.zeros_like(x), bounds),
            tangent_sum([pair for pair in pairs if _is_nonzero(pair[1])], x.dtype),
            any(map(_is_nonzero, jax.tree.leaves(bounds))),
        )

    def zero_unless(self, ok: Array) -> tuple[list[Array], FeasibleSet]:
        """In reverse mode this keeps the NaN of a failed solve from those that share its inputs."""
        return jax.tree.map(lambda t: jnp.where(ok, t, 0), (self.theta, self.bounds))


def _is_nonzero(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def arbitrary_change(parameter: Array, seed: int) -> Array:
    """In proportion to each entry, so that the units of the parameters do not matter."""
    size = jnp.abs(parameter)
    size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
    change = (size * arbitrary(size, seed)).astype(parameter.dtype)
    return change * (1 + 1j) if jnp.iscomplexobj(parameter) else change

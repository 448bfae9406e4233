"""Limited-memory BFGS in compact form."""

import dataclasses
from typing import ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import divide, epsilon, matmul
from jaxqn._core.reduction import row_combination, row_products, sums
from jaxqn._methods.base import Method, Pair


class Ring(NamedTuple):
    """The pairs, as rows that are overwritten in turn.

    R is the upper triangle of SYᵀ, oldest pair first. Its inverse is kept in the rows' order,
    with zeros for rows not in use, so nothing is ever rolled or solved.
    """

    S: Array
    Y: Array
    R_inverse: Array
    E: Array  # the diagonal of R
    D: Array  # the diagonal initial matrix
    oldest: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class LBFGS(Method):
    """`"lbfgs"`: BFGS from the last few steps, the default for large problems.

        u = R⁻¹Sg,   r = D(g − Yᵀu),   Hg = r + SᵀR⁻ᵀ(Eu − Yr)

    Args:
        memory: How many steps to keep. Each takes two vectors.
        scaling: The initial matrix D. "diagonal" is Gilbert and Lemaréchal's, which learns the
            scale of each variable. "scalar" is the usual (yᵀs / yᵀy)·I.
        cubic: Scale y to the curvature at the end of the step, as in `SSBFGS`. "auto" does.
    """

    memory: int = 10
    scaling: Literal["diagonal", "scalar"] = "diagonal"
    cubic: bool = False

    preconditions: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.memory, int) or self.memory < 1:
            raise ValueError(f"memory must be an int of at least 1, not {self.memory!r}. Try 10.")
        if self.scaling not in ("diagonal", "scalar"):
            raise ValueError(f'scaling must be "diagonal" or "scalar", not {self.scaling!r}.')

    def start(self, x: Array, H0: Array) -> Ring:
        if H0.ndim > x.ndim:
            raise ValueError(
                'lbfgs cannot hold a dense hess_inv0. Pass its diagonal, or use "bfgs".'
            )
        if H0.ndim and self.scaling == "scalar":
            raise ValueError('A diagonal hess_inv0 needs LBFGS(scaling="diagonal").')
        m = self.memory
        rows = jnp.broadcast_to(jnp.zeros_like(x), (m, *x.shape))
        R_inverse, E = jnp.zeros((m, m), x.dtype), jnp.zeros(m, x.dtype)
        return Ring(rows, rows, R_inverse, E, self._initial(H0, x), jnp.int32(0))

    def restart(self, memory: Ring, diagonal: Array) -> Ring:
        return memory._replace(
            R_inverse=jnp.zeros_like(memory.R_inverse), D=self._initial(diagonal, diagonal)
        )

    def _initial(self, H0: Array, x: Array) -> Array:
        return jnp.mean(H0) if self.scaling == "scalar" else H0 * jnp.ones_like(x)

    def update(self, memory: Ring, pair: Pair) -> Ring:
        S, Y, R_inverse, E, D, oldest = memory
        factor = pair.cubic_factor() if self.cubic else 1.0
        s, y, sy = pair.s, factor * pair.y, factor * pair.sy
        S, Y = (lax.dynamic_update_index_in_dim(*ring, oldest, 0) for ring in ((S, s), (Y, y)))

        # The inverse of a trailing block of R is the trailing block of R⁻¹, so the oldest
        # pair leaves by zeroing. The newest adds a column.
        new = jnp.arange(self.memory, dtype=oldest.dtype) == oldest
        kept = jnp.where(new[:, None] | new[None, :], 0, R_inverse)
        column = divide(jnp.where(new, 1, -matmul(kept, row_products(S, y))), sy)
        R_inverse = jnp.where(new[None, :], column[:, None], kept)

        if self.scaling == "diagonal":
            D = _next_diagonal(D, s, y, sy)
        else:
            D = divide(pair.sy, factor * pair.yy)
        return Ring(S, Y, R_inverse, jnp.where(new, sy, E), D, (oldest + 1) % self.memory)

    def apply(self, memory: Ring, v: Array) -> Array:
        S, Y, R_inverse, E, D, _ = memory
        u = matmul(R_inverse, row_products(S, v))
        r = D * (v - row_combination(u, Y, fuse=False))
        return r + row_combination(matmul(E * u - row_products(Y, r), R_inverse), S, fuse=True)


def _next_diagonal(D: Array, s: Array, y: Array, sy: Array) -> Array:
    """D ← D·yᵀs / yᵀDy, then 1/Dᵢ ← 1/Dᵢ + yᵢ² / yᵀs − (sᵢ/Dᵢ)² / Σⱼ(sⱼ²/Dⱼ), kept positive."""
    yDy, sBs = sums(y * (D * y), s * divide(s, D))
    growth = 1 + y * divide(1.0, yDy) * D * y - s * divide(s * divide(1.0, sBs), D)
    return divide(sy, yDy) * D / jnp.maximum(growth, epsilon(D))

"""General constraints as the rows of one vector: lower ≤ c(x) ≤ upper."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import dot, max_norm

# A row is met within this many roundings of its terms. Rounding x costs up to a half, the row's own
# operations about one, and a step of fewer than four last bits counts as none.
ROW_ROUNDINGS = 4.0


class Rows(NamedTuple):
    c: Array
    lower: Array
    upper: Array

    @property
    def excess(self) -> Array:
        """How far each row is above its upper limit, or if negative, below its lower one."""
        return self.c - jnp.clip(self.c, self.lower, self.upper)

    @property
    def violation(self) -> Array:
        return max_norm(self.excess)

    @property
    def is_valid(self) -> Array:
        lower, upper = self.lower, self.upper
        return jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))

    def binding(self, multipliers: Array) -> Array:
        """The limit that each multiplier belongs to, and c itself for a multiplier of 0."""
        return jnp.where(
            multipliers > 0, self.lower, jnp.where(multipliers < 0, self.upper, self.c)
        )


class Duals(NamedTuple):
    """What a solve knows of the constraints at its point. The Lagrangian is f − λᵀ(c − limit)."""

    rows: Rows
    multipliers: Array  # λ: positive at a lower limit, and negative at an upper one
    tolerance: Array  # a row this near a limit is at it

    @classmethod
    def unknown(cls, m: int, dtype: Any) -> "Duals":
        zeros = jnp.zeros(m, dtype)
        return cls(Rows(zeros + jnp.inf, zeros, zeros), zeros, zeros)

    @property
    def are_met(self) -> Array:
        return jnp.all(jnp.abs(self.rows.excess) <= self.tolerance)

    @property
    def rounding(self) -> Array:
        """How far the rows' rounding moves the Lagrangian."""
        return dot(jnp.abs(self.multipliers), self.tolerance)

    def agree_with(self, rows: Rows) -> Array:
        """Whether `rows`, a new evaluation at x, are these to within rounding."""
        limits = (rows.lower == self.rows.lower) & (rows.upper == self.rows.upper)
        return jnp.all(limits & (jnp.abs(rows.c - self.rows.c) <= self.tolerance))

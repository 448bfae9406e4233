"""General constraints as the rows of one vector: lower ≤ c(x) ≤ upper."""

from typing import Any, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import dot, max_norm
from jaxqn._core.engine import xp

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
        return self.c - xp.clip(self.c, self.lower, self.upper)

    @property
    def violation(self) -> Array:
        return max_norm(self.excess)

    @property
    def is_valid(self) -> Array:
        lower, upper = self.lower, self.upper
        return xp.all((lower <= upper) & (lower < xp.inf) & (upper > -xp.inf))

    def binding(self, multipliers: Array) -> Array:
        """The limit that each multiplier belongs to, and c itself for a multiplier of 0."""
        return xp.where(multipliers > 0, self.lower, xp.where(multipliers < 0, self.upper, self.c))


class Duals(NamedTuple):
    """What a solve knows of the constraints at its point. The Lagrangian is f − λᵀ(c − limit)."""

    rows: Rows
    multipliers: Array  # λ: positive at a lower limit, and negative at an upper one
    tolerance: Array  # a row this near a limit is at it

    @classmethod
    def unknown(cls, m: int, dtype: Any) -> "Duals":
        zeros = xp.zeros(m, dtype)
        return cls(Rows(zeros + xp.inf, zeros, zeros), zeros, zeros)

    @property
    def are_met(self) -> Array:
        return xp.all(xp.abs(self.rows.excess) <= self.tolerance)

    @property
    def rounding(self) -> Array:
        """How far the rows' rounding moves the Lagrangian."""
        return dot(xp.abs(self.multipliers), self.tolerance)

    def agree_with(self, rows: Rows) -> Array:
        """Whether `rows`, a new evaluation at x, are these to within rounding."""
        limits = (rows.lower == self.rows.lower) & (rows.upper == self.rows.upper)
        return xp.all(limits & (xp.abs(rows.c - self.rows.c) <= self.tolerance))

"""The ℓ1 merit function f + Σ μᵢ|violationᵢ|, against the worst of the last few iterates.

That window lets a full step through where the rows' curvature alone would reject it (Maratos).
"""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import dot, largest
from jaxqn._core.engine import xp
from jaxqn._linalg.matrices import times
from jaxqn._sqp.local import Local

# The Maratos effect raises the merit function for a step or two.
_WINDOW = 4

# The step lowers the merit function only if μ > |λ|.
_MARGIN = 1.1


class Merit(NamedTuple):
    weights: Array  # μ
    values: Array  # f at the last iterates, the latest first
    violations: Array

    @classmethod
    def blank(cls, rows: Array) -> "Merit":
        nothing = xp.full(_WINDOW, -xp.inf, rows.dtype)
        return cls(xp.zeros_like(rows), nothing, xp.zeros((_WINDOW, rows.size), rows.dtype))

    def at(self, here: Local, multipliers: Array) -> "Merit":
        """With this iterate, and Powell's weights."""
        size = xp.abs(multipliers)
        return Merit(
            xp.maximum(_MARGIN * size, (self.weights + size) / 2),
            xp.append(here.f, self.values[:-1]),
            xp.concatenate([xp.abs(here.rows.excess)[None], self.violations[:-1]]),
        )

    def change(self, df: Array, excess: Array) -> Array:
        """From the latest iterate."""
        return df + dot(self.weights, xp.abs(excess) - self.violations[0])

    @property
    def allowance(self) -> Array:
        """By how much the worst of the window lies above the latest iterate."""
        above = times(self.violations - self.violations[:1], self.weights)
        return largest(self.values - self.values[0] + above)

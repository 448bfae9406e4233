"""What SQP does when it cannot meet the constraints: it minimises their violation instead."""

import enum
from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, dot
from jaxqn._core.engine import xp

# The solve goes on once the squares of the violations have fallen to this share.
_RESTORED = 1e-4

# This many restorations take the squares below float64's rounding. More would be cycling.
_MOST_RETURNS = 10


class Aim(enum.IntEnum):
    OBJECTIVE = 0
    FEASIBILITY = 1  # with each row in its own scale, so that the units do not matter
    LEAST_VIOLATION = 2  # in the user's units, after that has failed


class Restoration(NamedTuple):
    aim: Array
    weights: Array  # of the rows; 0 for a bound
    goal: Array  # for half the sum of the squares
    returns: Array

    @classmethod
    def unused(cls, rows: Array) -> "Restoration":
        endless = xp.full_like(rows[0], xp.inf)
        return cls(xp.int32(Aim.OBJECTIVE), xp.zeros_like(rows), endless, xp.int32(0))

    @property
    def running(self) -> Array:
        return self.aim != Aim.OBJECTIVE.value

    @property
    def is_last(self) -> Array:
        return self.aim == Aim.LEAST_VIOLATION.value

    @property
    def is_circling(self) -> Array:
        return self.returns >= _MOST_RETURNS

    def deepened(self, excess: Array, scales: Array, general: Array) -> "Restoration":
        """With the next aim. `general` marks the rows that are no bounds."""
        scales = xp.maximum(scales, xp.abs(excess))
        scales = xp.where(self.running, xp.max(xp.abs(excess)), xp.where(scales > 0, scales, 1))
        weights = xp.where(general, divide(1.0, scales), 0)
        squares = dot(weights * excess, weights * excess) / 2
        goal = xp.where(self.running, 0, _RESTORED * xp.minimum(self.goal, squares))
        return Restoration(self.aim + 1, weights, goal, self.returns)

    def ended(self) -> "Restoration":
        return self._replace(aim=xp.int32(Aim.OBJECTIVE), returns=self.returns + 1)

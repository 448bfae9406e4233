"""The state of an algorithm that searches along lines."""

import dataclasses
import enum
from typing import Any

import jax
from jax import Array

from jaxqn._check import Check
from jaxqn._core.engine import xp
from jaxqn._descent.divergence import DivergenceMonitor
from jaxqn._descent.search import Direction, Search
from jaxqn._descent.stall import StallDetector
from jaxqn._solver.state import QNState


class Phase(enum.IntEnum):
    """What the pending trial is."""

    START = 0  # x itself
    DESCEND = 1  # a step that the algorithm has proposed
    CHECK = 2  # a probe of the check


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class DescentState(QNState):
    memory: Any  # of the Hessian
    phase: Array
    search: Search
    stall: StallDetector
    check: Check | None
    monitor: DivergenceMonitor | None  # with a check
    next_check: Array  # the `nfev` at which a slow run is checked

    def is_in(self, phase: Phase) -> Array:
        return self.phase == phase.value

    @property
    def is_probing(self) -> Array:
        return self.is_in(Phase.CHECK)

    @property
    def capped(self) -> Array:
        """Whether the trial exceeds half of `max_step`, so its size is no sign of convergence."""
        return xp.asarray(self.max_alpha(self.search.step) < 2)

    @property
    def gradient(self) -> Array:
        return self.feasible.finite_gradient(self.point.x, self.point.g)

    def direction(self, d: Array) -> Direction:
        return Direction.of(self.point.x, self.gradient, d, self.progress.typical)

"""The outer iteration, and the solve of its present subproblem."""

import dataclasses
import enum
from typing import NamedTuple

import jax
from jax import Array

from jaxqn._augmented.penalty import Penalty
from jaxqn._augmented.survey import Survey
from jaxqn._bounds import Box, FeasibleSet
from jaxqn._core.engine import xp
from jaxqn._descent.state import DescentState
from jaxqn._objectives.objective import Point
from jaxqn._objectives.rows import Rows
from jaxqn._solver.state import QNState, replace

# Most restorations that succeed at all take at most this many tries.
_TRIES = 2


class Goal(enum.IntEnum):
    SURVEY = 0  # of the units
    SOLVE = 1
    RESTORE = 2  # after the last subproblem


class Verdict(NamedTuple):
    """That of the last subproblem, which waits for a feasible point."""

    status: Array
    ceiling: Array  # the most that the Lagrangian may be there
    restorations: Array
    pressed: Array  # the variables that a force holds against a bound


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class AugmentedState(QNState):
    goal: Array
    starting: Array  # the trial is the first towards that
    resets: Array  # H begins afresh after the survey
    penalty: Penalty
    survey: Survey
    verdict: Verdict
    inner: DescentState  # at the same x, with the f and g of the subproblem

    @property
    def is_probing(self) -> Array:
        return self.inner.is_probing

    def is_in(self, goal: Goal) -> Array:
        return self.goal == goal.value

    def aims(self, rows: Rows) -> Rows:
        """The first restoration also takes the rows that exert a force to their limits."""
        multipliers = self.penalty.multipliers
        held = (multipliers != 0) & self.is_in(Goal.RESTORE) & (self.verdict.restorations == 0)
        return Rows(rows.c, *(xp.where(held, rows.binding(multipliers), a) for a in rows[1:]))

    @property
    def room(self) -> FeasibleSet:
        """The first restorations also leave the pressed variables on their bounds."""
        box, x = self.feasible, self.point.x
        if not isinstance(box, Box):
            return box
        *_, restorations, pressed = self.verdict
        held = pressed & self.is_in(Goal.RESTORE) & (restorations < _TRIES)
        return Box(xp.where(held, x, box.lower), xp.where(held, x, box.upper))

    def is_settled(self, rows: Rows, tolerance: Array) -> Array:
        """Once restorations fail, allow for the error of the tolerance, which is an estimate."""
        failing = self.is_in(Goal.RESTORE) & (self.verdict.restorations >= _TRIES)
        return xp.all(xp.abs(self.aims(rows).excess) <= xp.where(failing, 2.0, 1) * tolerance)

    def towards(self, goal: Array | Goal, x: Array) -> "AugmentedState":
        """With this x as the first trial of a new inner solve, which keeps H."""
        here, f, g, _ = self.point
        point = Point(here, xp.zeros_like(f), xp.zeros_like(g), None)
        inner = self.inner.setup.algorithm.restarted(replace(self.inner, point=point), True)
        return replace(
            self,
            goal=xp.asarray(goal, xp.int32),
            starting=xp.bool_(True),
            progress=self.progress.anew(),
            inner=replace(inner, search=inner.search._replace(d=x - here)),
        )

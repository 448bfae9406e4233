"""What the interior-point method carries from one evaluation to the next."""

import dataclasses
import enum
from typing import NamedTuple, cast

import jax
from jax import Array

from jaxqn._bounds import Box
from jaxqn._core.engine import xp
from jaxqn._interior.filter import Filter
from jaxqn._interior.iterate import Iterate, Limits
from jaxqn._interior.optimality import Residuals
from jaxqn._interior.scales import Scales
from jaxqn._objectives.rows import Duals, Rows
from jaxqn._solver.state import QNState, replace
from jaxqn._sparse import Symmetric


class Task(enum.IntEnum):
    """What the pending trial is, or else what must be done before there is one."""

    STEP = 0  # along Newton's direction
    CORRECTED = 1  # with a second-order correction
    JUMP = 2  # to a new iterate, which is accepted as it is
    LAND = 3  # from an answer onto the bounds that are within its rounding
    START = 4
    WARM_START = 5
    PLAN = 6  # find Newton's direction
    CORRECT = 7
    # The rest lead to a jump.
    RETREAT = 8  # from a crossover that has failed
    CENTRE = 9  # at the start
    RESTORE = 10  # go on to the next `Aim`
    RETURN = 11  # to the objective
    ESCAPE = 12  # from a saddle


class Aim(enum.IntEnum):
    OBJECTIVE = 0
    FEASIBILITY = 1  # the least squared violation, in the units of the rows
    LEAST_VIOLATION = 2  # in the user's own, which INFEASIBLE promises


class Correction(NamedTuple):
    """Of second order: the step is solved for again, with what the rows' curvature has left."""

    residual: Array  # in place of c − s
    alpha: Array  # of the last trial
    theta: Array  # there
    made: Array  # so far


class Search(NamedTuple):
    step: Iterate
    alpha: Array
    slope: Array  # of φ along the step
    tries: Array  # that have been cut back
    correction: Correction
    change: Array  # of (Wx − Aᵀλ, Ax) in the whole step
    is_newtons: Array  # that step was for the same equations as the next will be


class Crossover(NamedTuple):
    running: Array
    sides: Array  # −1 where v is held at its lower limit, and 1 at its upper one
    vouched: Array  # the barrier has found no way down from the limits that bear no force
    least_error: Array
    saved: Iterate  # the barrier's


class Restoration(NamedTuple):
    aim: Array
    goal: Array  # the violation at which to return
    units: Array  # of the rows
    damping: Array  # at most 1
    mu: Array  # the objective's
    force: Array


class Counts(NamedTuple):
    idle: Array  # iterations in a row with no progress
    stalls: Array  # values of μ in a row whose problem was not solved
    crossovers: Array
    restorations: Array
    escapes: Array
    failed_zooms: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class InteriorState(QNState):
    task: Array
    iterate: Iterate
    pending: Iterate
    K: Symmetric  # at the iterate, with no barrier
    residuals: Residuals
    scales: Scales
    delta: Array  # on the diagonal of W, in the last step
    last_delta: Array  # the last that was not 0
    implied: Array  # for `Limits`
    exact: Array  # in a fit, W has the curvature of the residuals too
    first_slope: Array  # g at the start
    search: Search
    filter: Filter
    crossover: Crossover
    restoration: Restoration
    counts: Counts

    @property
    def n(self) -> int:
        return self.point.x.size

    @property
    def rows(self) -> Rows:
        return cast(Duals, self.duals).rows

    @property
    def limits(self) -> Limits:
        x, fixed = self.point.x, self.fixed.entries(self.setup.layout)
        endless = xp.full_like(x, xp.inf)
        box = self.feasible[:2] if isinstance(self.feasible, Box) else (-endless, endless)
        lower, upper = map(xp.append, (xp.where(fixed, x, side) for side in box), self.rows[1:])
        return Limits(lower, upper, self.implied)

    @property
    def restoring(self) -> Array:
        return self.restoration.aim != Aim.OBJECTIVE.value

    @property
    def is_last_aim(self) -> Array:
        return self.restoration.aim == Aim.LEAST_VIOLATION.value

    @property
    def softness(self) -> Array:
        """Restoration minimises Σ (c − s)²/softness/2, so c − s + softness·λ = 0. Otherwise 0."""
        return xp.where(self.restoring, self.restoration.units**2, 0)

    @property
    def row_units(self) -> Array:
        return xp.where(self.restoring, self.restoration.units, self.scales.units[self.n :])

    @property
    def level(self) -> Array:
        """μ, without the units of f."""
        return self.iterate.mu / self.scales.force

    def is_at(self, task: Task) -> Array:
        return self.task == task.value

    def next(self, task: Task | Array) -> "InteriorState":
        return replace(self, task=xp.asarray(task, xp.int32))

    def counting(self, **counts: Array | int) -> "InteriorState":
        typed = {name: xp.asarray(count, xp.int32) for name, count in counts.items()}
        return replace(self, counts=self.counts._replace(**typed))

"""What SQP carries from one evaluation to the next, and what follows from that at its point."""

import dataclasses
import enum
from typing import NamedTuple, cast

import jax
from jax import Array

from jaxqn._bounds import Box
from jaxqn._core import rounding
from jaxqn._core.arithmetic import dot, indices, max_norm, select
from jaxqn._core.engine import xp
from jaxqn._core.rounding import LAST_DIGITS, ROUNDINGS
from jaxqn._objectives.rows import ROW_ROUNDINGS, Duals, Rows
from jaxqn._solver.state import QNState, replace
from jaxqn._sqp.barrier import Barriers
from jaxqn._sqp.local import Local, Scales
from jaxqn._sqp.merit import Merit
from jaxqn._sqp.reduced import ReducedCheck
from jaxqn._sqp.restoration import Restoration


class Task(enum.IntEnum):
    """What is pending. The first three are trials."""

    STEP = 0  # along the solution of the subproblem
    ESCAPE = 1  # along negative curvature
    PROBE = 2
    PLAN = 3  # the subproblem
    CHECK = 4  # the check's next move


class Arc(NamedTuple):
    """The trial x + Fᵀ(αz + α²·correction)."""

    d: Array  # Fᵀz, with exact entries for the bounds
    z: Array
    D: Array  # of the subproblem
    correction: Array  # the second-order correction, which is 0 until a trial has been rejected
    alpha: Array
    slope: Array  # of the merit function
    noise: Array
    failed: Array


class Counts(NamedTuple):
    """Counts of consecutive iterations."""

    idle: Array  # that changed the merit function by no more than its noise
    polishing: Array  # since a check was made

    @classmethod
    def none(cls) -> "Counts":
        return cls(xp.int32(0), xp.int32(0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SQPState(QNState):
    task: Array
    pending: Array  # the step to the trial
    starting: Array
    # The subproblem
    F: Array  # H = FᵀF
    blank: Array  # F must begin afresh
    unscaled: Array  # no step has yet given it a size
    A: Array
    multipliers: Array  # of the rows, and then of the bounds
    scales: Scales
    barriers: Barriers | None  # with bounds
    # The search
    arc: Arc
    merit: Merit
    roughness: Array  # the noise of each row, if that exceeds rounding
    restoration: Restoration
    # When to stop
    gain: Array  # the least that a subproblem has promised since the merit last changed
    settled: Array  # the last step met `ftol` or `xtol`
    origin: tuple[Array, Array]  # x and g at the start
    counts: Counts
    reduced: ReducedCheck | None
    next_check: Array  # the `nfev` at which a slow run is checked

    @property
    def general(self) -> Array:
        """The rows that are no bounds."""
        return indices(self.multipliers.size) < len(self.A)

    def trying(self, task: Array | Task, s: Array) -> "SQPState":
        return replace(self, task=xp.asarray(task, xp.int32), pending=s)

    @property
    def posed(self) -> Local:
        return self.local(self.point, cast(Duals, self.duals).rows, self.A)

    def local(self, point: tuple, rows: Rows, A: Array) -> Local:
        return Local.of(point, rows, A, self.feasible, self.setup.eps**0.25 * self.scales.typical)

    def aimed(self, posed: Local) -> Local:
        return select(self.restoration.running, posed.restoring(self.restoration.weights), posed)

    def tolerance(self, here: Local) -> Array:
        """How near its limit each row must be."""
        return ROW_ROUNDINGS * self.setup.eps * here.row_sizes() + self.roughness

    def least_gain(self, here: Local, multipliers: Array) -> Array:
        """The fall of the Lagrangian that rounding explains."""
        gain = ROUNDINGS * self.setup.eps * (xp.abs(here.f) + here.terms(multipliers))
        return gain if self.noise is None else gain + self.noise_in(multipliers) / ROUNDINGS

    def noise_in(self, multipliers: Array) -> Array:
        """That of a differenced model, in the Lagrangian."""
        of_f = xp.where(self.restoration.running, 0, cast(Array, self.noise))
        return of_f + dot(xp.abs(multipliers), self.roughness)

    def zero(self, here: Local) -> Array:
        height = LAST_DIGITS**2 * self.scales.height
        return rounding.size_of_zero(here.f, height, self.progress.typical, self.setup.eps)

    @property
    def sizes(self) -> Array:
        return xp.abs(self.point.x) + self.scales.typical

    def length(self, d: Array) -> Array:
        """The largest relative change in x."""
        return max_norm(d / self.sizes)

    def reach(self, d: Array) -> Array:
        """The same with the units as they were guessed, for a step that explores."""
        return max_norm(d / (xp.abs(self.point.x) + self.scales.units))

    @property
    def gaps(self) -> Array:
        """From each variable to a bound on which f is not finite."""
        x, box = self.point.x, cast(Box, self.feasible)
        return self.barriers.gaps(box, x) if self.barriers else xp.full_like(x, xp.inf)

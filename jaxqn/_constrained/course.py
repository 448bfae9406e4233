"""What SQP carries from one evaluation to the next, and what follows from that at its point."""

import dataclasses
import enum
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import Box
from jaxqn._constrained.barrier import Barriers
from jaxqn._constrained.local import Local, Scales
from jaxqn._constrained.merit import Merit
from jaxqn._constrained.products import combination, times
from jaxqn._constrained.reduced import ReducedCheck
from jaxqn._constrained.restoration import Restoration
from jaxqn._core.arithmetic import max_norm, select
from jaxqn._solver import rounding
from jaxqn._solver.rows import ROW_ROUNDINGS, Duals, Rows
from jaxqn._solver.state import QNState

# A gain of up to this many roundings of f is not worth having, as in the check.
ROUNDINGS = 16.0

# A step of up to this many rounding units changes only the last digits of x.
LAST_DIGITS = 100.0

# Down to this share of its typical size, a variable keeps three digits in float32.
SMALL = 1 / 32


class Stage(enum.IntEnum):
    """What is pending. The first three are trials."""

    STEP = 0  # along the solution of the subproblem
    ESCAPE = 1  # along negative curvature
    PROBE = 2
    PLAN = 3  # the subproblem
    CHECK = 4  # the check's next move


class Line(NamedTuple):
    """The trial x + Fᵀ(αz + α²·bend)."""

    d: Array  # Fᵀz, with exact entries for the bounds
    z: Array
    D: Array  # of the subproblem
    bend: Array  # the second-order correction, which is 0 until a trial has been rejected
    alpha: Array
    slope: Array  # of the merit function
    noise: Array
    failed: Array


class Counts(NamedTuple):
    """Counts of consecutive iterations."""

    idle: Array  # that changed the merit function by no more than its noise
    elastic: Array  # whose linearised constraints could not be met
    polishing: Array  # since a check was made

    @classmethod
    def none(cls) -> "Counts":
        return cls(jnp.int32(0), jnp.int32(0), jnp.int32(0))


class Course(NamedTuple):
    stage: Array
    F: Array  # H = FᵀF
    blank: Array  # F must begin afresh
    unscaled: Array  # no step has yet given it a size
    A: Array
    multipliers: Array  # of the rows, and then of the bounds
    gain: Array  # the least that a subproblem has promised since the merit function last changed
    settled: Array  # the last step met `ftol` or `xtol`
    origin: tuple[Array, Array]  # x and g at the start
    roughness: Array  # the noise of each row, if that exceeds rounding
    line: Line
    counts: Counts
    scales: Scales
    merit: Merit
    restoration: Restoration
    reduced: ReducedCheck | None
    barriers: Barriers | None  # with bounds

    @property
    def general(self) -> Array:
        """The rows that are no bounds."""
        return jnp.arange(self.multipliers.size) < len(self.A)


@dataclasses.dataclass(frozen=True)
class FactoredInverse:
    """The `Estimator` of SQP."""

    rows: int
    bounded: bool
    check: bool

    preconditions = True

    def start(self, x: Array, H0: Array) -> Course:
        rows, zero = jnp.zeros(self.rows + self.bounded * x.size, x.dtype), jnp.zeros((), x.dtype)
        no, zeros = jnp.bool_(False), jnp.zeros_like(x)
        return Course(
            stage=jnp.int32(Stage.STEP),
            F=jnp.linalg.cholesky(H0).T if H0.ndim == 2 else jnp.diag(jnp.sqrt(H0 + zeros)),
            blank=no,
            unscaled=no,
            A=jnp.zeros((self.rows, x.size), x.dtype),
            multipliers=rows,
            gain=zero,
            settled=no,
            origin=(x, zeros),
            roughness=rows,
            line=Line(zeros, zeros, jnp.outer(rows, zeros), zeros, zero, zero, zero, no),
            counts=Counts.none(),
            scales=Scales.blank(x, rows),
            merit=Merit.blank(rows),
            restoration=Restoration.unused(rows),
            reduced=ReducedCheck.unused(x, rows) if self.check else None,
            barriers=Barriers(zeros, zeros) if self.bounded else None,
        )

    def apply(self, memory: Course, v: Array) -> Array:
        return combination(times(memory.F, v), memory.F)


def with_course(state: QNState, **changes: Any) -> QNState:
    return replace(state, memory=state.memory._replace(**changes))


def trying(state: QNState, stage: Array | Stage, s: Array) -> QNState:
    state = with_course(state, stage=jnp.asarray(stage, jnp.int32))
    return replace(state, search=state.search.aimed_at(s))


def as_posed(state: QNState) -> Local:
    return local(state, state.point, cast(Duals, state.duals).rows, state.memory.A)


def local(state: QNState, point: tuple, rows: Rows, A: Array) -> Local:
    floor = state.setup.eps**0.25 * state.memory.scales.typical
    return Local.of(point, rows, A, state.feasible, floor)


def as_aimed(state: QNState, posed: Local) -> Local:
    restoration = state.memory.restoration
    return select(restoration.running, posed.restoring(restoration.weights), posed)


def tolerance(state: QNState, here: Local) -> Array:
    """How near its limit each row must be."""
    return ROW_ROUNDINGS * state.setup.eps * here.row_sizes() + state.memory.roughness


def least_gain(state: QNState, here: Local, multipliers: Array) -> Array:
    """The fall of the Lagrangian that rounding explains."""
    return ROUNDINGS * state.setup.eps * (jnp.abs(here.f) + here.terms(multipliers))


def zero(state: QNState, here: Local) -> Array:
    height = LAST_DIGITS**2 * state.memory.scales.height
    return rounding.size_of_zero(here.f, height, state.progress.typical, state.setup.eps)


def length(state: QNState, d: Array) -> Array:
    """The largest relative change in x."""
    return max_norm(d / sizes(state))


def sizes(state: QNState) -> Array:
    return jnp.abs(state.point.x) + state.memory.scales.typical


def gaps(state: QNState) -> Array:
    """From each variable to a bound on which f is not finite."""
    barriers, x = state.memory.barriers, state.point.x
    return barriers.gaps(cast(Box, state.feasible), x) if barriers else jnp.full_like(x, jnp.inf)


def reach(state: QNState, d: Array) -> Array:
    """The same with the units as they were guessed, for a step that explores."""
    return max_norm(d / (jnp.abs(state.point.x) + state.memory.scales.units))

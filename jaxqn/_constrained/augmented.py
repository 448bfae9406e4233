"""The augmented Lagrangian method (Powell, Hestenes and Rockafellar), for large problems.

The ordinary solver minimises f − λᵀr + Σ ρᵢrᵢ²/2 inside the bounds, where r is c less the limit
nearest to c − λ/ρ. Then λ becomes λ − ρr, and ρ grows if r has not fallen. It needs only products
with the transposed Jacobian.
"""

import dataclasses
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._check import Check
from jaxqn._constrained.penalty import Penalty, sizes
from jaxqn._constrained.program import Constrained
from jaxqn._core.arithmetic import select, two_norm
from jaxqn._core.lockstep import branch, rarely
from jaxqn._core.status import Status
from jaxqn._descent import QuasiNewton
from jaxqn._methods import Memory, Method
from jaxqn._solver import checking, driver, termination
from jaxqn._solver.divergence import Trail, has_died_away
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.rows import Duals
from jaxqn._solver.search import Search
from jaxqn._solver.self_checking import SelfChecking
from jaxqn._solver.state import Phase, QNState, Teller

# ρ grows by that factor whenever r has not fallen to this share.
_GROWTH, _FALL = 10.0, 0.5

# λ is updated once the gradient is this share of the change that the update would make in it.
_INEXACT = 0.01

# A variable is far out at this multiple of the start.
_FAR = 10.0


class Subproblem(NamedTuple):
    """The penalty, and the parts of the ordinary solver's state that depend on it."""

    penalty: Penalty
    f: Array
    g: Array
    memory: Memory
    check: Check | None
    trail: Trail | None


class Trial(NamedTuple):
    point: Point
    duals: Duals
    penalty: Penalty
    f: Array  # the augmented Lagrangian, and its gradient
    g: Array


@dataclasses.dataclass(frozen=True)
class Inner(QuasiNewton):
    may_crawl: ClassVar[bool] = False  # only the last subproblem is worth a check


@dataclasses.dataclass(frozen=True)
class Penalised:
    """The `Estimator`, whose H is that of the augmented Lagrangian."""

    inner: Method
    rows: int
    bounded: bool
    check: bool
    may_level: bool

    preconditions = False

    def start(self, x: Array, H0: Array) -> Subproblem:
        penalty, zero = Penalty.unfitted(x, self.rows), jnp.zeros((), x.dtype)
        check = Check.unused(x, True, self.bounded) if self.check else None
        trail = check and Trail.start(x, check, self.may_level)
        return Subproblem(penalty, zero, jnp.zeros_like(x), self.inner.start(x, H0), check, trail)

    def apply(self, memory: Subproblem, v: Array) -> Array:
        return self.inner.apply(memory.memory, v)


@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian(SelfChecking):
    method: Penalised
    inner: Inner

    parts: ClassVar[tuple[Teller, ...]] = ()  # an evaluation needs λ, so the host cannot drive it

    def name(self, state: QNState) -> str:
        return f"an augmented Lagrangian on {self.inner.name(state)}"

    def sample(self, objective: Objective, site: Array) -> Any:
        return objective(site)

    def evaluate(self, state: QNState, objective: Objective, x: Array) -> Trial:
        problem, point = cast(Constrained, objective), objective(x)
        rows = problem.rows(x)
        measure = lambda: state.memory.penalty.begun(state, problem, point, rows)
        penalty = rarely(state.is_in(Phase.START), measure, state.memory.penalty)
        tolerance = penalty.tolerance(x, rows, state.setup.eps)
        r, multipliers = penalty.shift(rows)
        f, g = point.f + penalty.value(r), point.g - problem.pull(x, multipliers)
        return Trial(point, Duals(rows, multipliers, tolerance), penalty, f, g)

    def tell(self, before: QNState, trial: Trial) -> tuple[QNState, Array]:
        point = trial.point._replace(f=trial.f, g=trial.g)
        inner, stalled, due = driver.descend(self._inner_state(before), point, self.inner.tell)
        moved = before.is_in(Phase.START) | (inner.nit > before.nit)
        kept = select(moved, trial.point, before.point)
        duals = select(moved, trial.duals, cast(Duals, before.duals))

        penalty, (r, _) = trial.penalty, trial.penalty.shift(duals.rows)
        met = duals.are_met & jnp.all(jnp.abs(r * penalty.scales) <= duals.tolerance)
        broken = (inner.status == Status.NON_FINITE.value) | ~duals.rows.is_valid
        last, residual = met | broken | (penalty.strength > penalty.most), two_norm(r)
        escaped = residual > penalty.leash
        # If a new λ has changed nothing, x may rest on a saddle, which only a check leaves.
        stuck = jnp.abs(residual - penalty.residual) <= before.setup.eps**0.5 * residual
        early = (stalled | (moved & _is_near_enough(inner, penalty, r))) & ~stuck
        ends = ~last & (early | escaped) & ~inner.is_in(Phase.CHECK)
        if inner.check:
            inner = rarely(due & ~ends, lambda: checking.advance(inner, point, stalled), inner)
            inner = replace(inner, status=_unless_held(inner, kept))
        ends |= ~last & inner.done
        status = termination.first_that_holds(
            (~duals.rows.is_valid, Status.INVALID_BOUNDS),
            (inner.done & ~broken & ~duals.are_met, Status.INFEASIBLE),
            (inner.done & ~broken & ~met, Status.LINE_SEARCH_FAILED),
        )
        status = jnp.where(status == Status.RUNNING.value, inner.status, status)

        penalty = select(inner.done & ~ends, penalty.for_later(duals.multipliers, met), penalty)
        sub = Subproblem(penalty, *inner.point[1:3], inner.memory, inner.check, inner.trail)
        state = replace(inner, setup=before.setup, point=kept, memory=sub, check=None, trail=None)
        state = replace(state, duals=duals, status=status).noting_best()
        state = branch(ends, lambda: _next(state, residual, escaped), lambda: state)
        return state, jnp.bool_(False)

    def _inner_state(self, state: QNState) -> QNState:
        """The ordinary solver's, before the driver has counted this evaluation."""
        sub: Subproblem = state.memory
        check = sub.check and select(state.is_in(Phase.START), sub.check.forgotten(), sub.check)
        return replace(
            state,
            setup=replace(state.setup, stepper=self.inner, check=self.method.check, rows=None),
            point=state.point._replace(f=sub.f, g=sub.g),
            nfev=state.nfev - 1,
            memory=sub.memory,
            check=check,
            trail=sub.trail,
        )


def _unless_held(inner: QNState, point: Point) -> Array:
    """A subproblem sees only the last steps. x has diverged only if f is flat in the large xᵢ."""
    x, f, g, _ = point
    far = jnp.abs(x) > _FAR * jnp.maximum(inner.progress.x_norm_start, 1)
    ran_off = jnp.any(far) & jnp.all(~far | (jnp.abs(g * x) <= inner.setup.eps**0.5 * jnp.abs(f)))
    ran_off |= jnp.any(far) & has_died_away(f)
    verdict = termination.after_stall(inner, cast(Check, inner.check).passed)
    return jnp.where((inner.status == Status.DIVERGED.value) & ~ran_off, verdict, inner.status)


def _is_near_enough(inner: QNState, penalty: Penalty, r: Array) -> Array:
    x, _, g, _ = inner.point
    free = jnp.where(inner.feasible.binding(x, g), 0, g)
    added = penalty.strength * two_norm(r * penalty.slopes / penalty.scales)
    return two_norm(free * sizes(penalty.x)) <= _INEXACT * added


def _next(state: QNState, residual: Array, escaped: Array) -> QNState:
    """At the start of the next subproblem. H stays, unless ρ has changed."""
    sub, x = state.memory, state.point.x
    old, multipliers = sub.penalty, cast(Duals, state.duals).multipliers
    weak = escaped | (residual > _FALL * old.residual)
    penalty = select(escaped, old, old._replace(multipliers=multipliers, residual=residual, x=x))
    penalty = penalty._replace(strength=jnp.where(weak, _GROWTH, 1) * old.strength)
    search = Search.at_point(x, restarting=weak | state.search.restarting)
    return replace(
        state,
        memory=sub._replace(penalty=penalty, f=jnp.zeros_like(sub.f), g=jnp.zeros_like(sub.g)),
        status=jnp.int32(Status.RUNNING),
        phase=jnp.int32(Phase.START),
        search=search._replace(d=penalty.x - x),
        progress=state.progress.anew(),
    )

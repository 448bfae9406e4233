"""The augmented Lagrangian method (Powell, Hestenes and Rockafellar), for large problems.

The ordinary solver minimises f − λᵀr + Σ ρᵢrᵢ²/2 inside the bounds, where r is c less the limit
nearest to c − λ/ρ. Then λ becomes λ − ρr, and ρ grows if r has not fallen. It needs only products
with the transposed Jacobian.

The noise of f keeps r from the rows' own rounding, so last of all it minimises the violation alone.
A subproblem's minimum is a lower bound on the constrained one. So the feasible point is a solution
if the duality gap between the two is only rounding.
"""

import dataclasses
import enum
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._check import Check
from jaxqn._constrained.course import ROUNDINGS, SMALL
from jaxqn._constrained.inner import Inner
from jaxqn._constrained.penalty import Penalty
from jaxqn._constrained.program import Constrained
from jaxqn._constrained.survey import Survey
from jaxqn._core.arithmetic import dot, max_norm, select, two_norm
from jaxqn._core.lockstep import branch, rarely
from jaxqn._core.status import Status, succeeded
from jaxqn._methods import Memory, Method
from jaxqn._solver import checking, driver, rounding, termination
from jaxqn._solver.divergence import Trail, has_died_away
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.rows import Duals, Rows
from jaxqn._solver.search import Search
from jaxqn._solver.self_checking import SelfChecking
from jaxqn._solver.state import Phase, QNState, Teller

# ρ grows by this factor whenever r has not fallen.
_GROWTH = 10.0

# λ is updated once the gradient is this share of the change that the update would make in it.
_INEXACT = 0.01

# A variable is far out at this multiple of the start.
_FAR = 10.0

# A step of this share of x is no rounding.
_LONG = 1e-2

# Each restoration meets the rows with the largest rounding of those that are left.
_RESTORATIONS = 8


class Stage(enum.IntEnum):
    SURVEY = 0  # of the units
    SOLVE = 1
    RESTORE = 2  # after the last subproblem


class Verdict(NamedTuple):
    """That of the last subproblem, which waits for a feasible point."""

    status: Array
    ceiling: Array  # the most that the Lagrangian may be there
    restorations: Array


class Outer(NamedTuple):
    stage: Array
    starting: Array  # the trial is the first of its stage
    resets: Array  # H begins afresh after the survey
    penalty: Penalty
    survey: Survey
    verdict: Verdict

    def is_in(self, stage: Stage) -> Array:
        return self.stage == stage.value

    def aims(self, rows: Rows) -> Rows:
        """The first restoration also takes the rows that exert a force to their limits."""
        multipliers = self.penalty.multipliers
        held = (multipliers != 0) & self.is_in(Stage.RESTORE) & (self.verdict.restorations == 0)
        return Rows(rows.c, *(jnp.where(held, rows.binding(multipliers), a) for a in rows[1:]))

    def is_settled(self, rows: Rows, tolerance: Array) -> Array:
        return jnp.all(jnp.abs(self.aims(rows).excess) <= tolerance)


class Subproblem(NamedTuple):
    """The outer iteration, and the parts of the ordinary solver's state that depend on it."""

    outer: Outer
    f: Array
    g: Array
    memory: Memory
    check: Check | None
    trail: Trail | None


class Trial(NamedTuple):
    point: Point
    duals: Duals
    outer: Outer
    f: Array  # what this stage minimises, and its gradient
    g: Array
    confirming: Array  # it is feasible, and those two are the Lagrangian's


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
        zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
        parts = Penalty.blank(x, self.rows), Survey.blank(x, self.rows), Verdict(count, zero, count)
        outer = Outer(jnp.int32(Stage.SURVEY), no, no, *parts)
        # A stiff penalty blurs the check's products, so `_is_jammed` judges the step that is left.
        check = Check.unused(x, True, self.bounded).vouched_for(~no) if self.check else None
        trail = check and Trail.start(x, check, self.may_level)
        return Subproblem(outer, zero, jnp.zeros_like(x), self.inner.start(x, H0), check, trail)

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
        problem, point, outer = cast(Constrained, objective), objective(x), _outer(state)
        rows = problem.rows(x)
        measure = lambda: outer.penalty.begun(state, problem, point, outer.aims(rows))
        penalty = rarely(outer.starting, measure, outer.penalty)
        tolerance, multipliers = penalty.tolerance(x, state.setup.eps), penalty.multipliers

        solving, closing = outer.is_in(Stage.SOLVE), outer.is_in(Stage.RESTORE)
        confirming = closing & outer.starting & outer.is_settled(rows, tolerance)
        restoring = closing & ~confirming
        linear = -dot(multipliers, rows.c - rows.binding(multipliers)), multipliers
        added = select(restoring, penalty.restoring(outer.aims(rows)), linear)
        value, pulls = select(solving, penalty.augmenting(rows), added)
        f = jnp.where(restoring, 0 * point.f, point.f) + value  # f must still be finite
        g = jnp.where(restoring, 0, point.g) - problem.pull(x, pulls)
        duals = Duals(rows, jnp.where(solving, pulls, multipliers), tolerance)
        return Trial(point, duals, outer._replace(penalty=penalty), f, g, confirming)

    def tell(self, before: QNState, trial: Trial) -> tuple[QNState, Array]:
        outer, point = trial.outer, trial.point._replace(f=trial.f, g=trial.g)
        inner = self._inner_state(before, outer, trial.duals.rows)
        inner, stalled, due = driver.advance(inner, point, self.inner.tell)
        moved = outer.starting | (inner.nit > before.nit)
        kept = select(moved, trial.point, before.point)
        duals = select(moved, trial.duals, cast(Duals, before.duals))

        penalty, eps, solving = outer.penalty, before.setup.eps, outer.is_in(Stage.SOLVE)
        r, _ = penalty.shift(duals.rows)
        last = penalty.is_close(r, duals.tolerance, eps) | penalty.is_spent(eps)
        residual = two_norm(r)
        # If a new λ has changed nothing, x may rest on a saddle, which only a check leaves.
        stuck = jnp.abs(residual - penalty.former) <= eps**0.5 * residual
        # Nor does a stall show that ρ is too small. A larger one would make it worse.
        early = (stalled & penalty.has_fallen(r)) | (moved & _is_near_enough(inner, penalty, r))
        early &= ~stuck
        ends = ~last & (early | (residual > penalty.leash)) & ~inner.is_in(Phase.CHECK)
        if inner.check:
            advance = lambda: checking.advance(inner, point, stalled)
            inner = rarely(solving & due & ~ends, advance, inner)
            inner = replace(inner, status=_unless_held(inner, kept))
        restored = stalled | (moved & outer.is_settled(duals.rows, duals.tolerance))
        ends = jnp.where(solving, ends | inner.done, restored | outer.is_in(Stage.SURVEY))

        status = termination.first_that_holds(
            (~duals.rows.is_valid, Status.INVALID_BOUNDS),
            (inner.status == Status.NON_FINITE.value, Status.NON_FINITE),
        )
        typical = jnp.where(solving, inner.progress.typical, before.progress.typical)
        sub = Subproblem(
            outer._replace(starting=jnp.bool_(False)),
            *inner.point[1:3],
            inner.memory,
            inner.check,
            inner.trail,
        )
        state = replace(inner, setup=before.setup, point=kept, memory=sub, check=None, trail=None)
        state = replace(state, progress=state.progress._replace(typical=typical))
        state = replace(state, duals=duals, status=status).noting_best()

        def turn() -> QNState:
            solved = _after_subproblem(state, inner.status, last)
            others = _after_probe(state, trial), _after_restoration(state, trial, inner.status)
            following = select(solving, solved, select(outer.is_in(Stage.SURVEY), *others))
            return self._with_fresh_hessian(following)

        return branch(ends & ~state.done, turn, lambda: state), jnp.bool_(False)

    def _with_fresh_hessian(self, state: QNState) -> QNState:
        """From the units, if it is due."""
        sub: Subproblem = state.memory
        outer = sub.outer
        due = outer.resets & ~outer.is_in(Stage.SURVEY)
        fresh = lambda: self.method.inner.adopt(sub.memory, outer.penalty.metric.units**2, None)
        memory, outer = (
            branch(due, fresh, lambda: sub.memory),
            outer._replace(resets=outer.resets ^ due),
        )
        return replace(state, memory=sub._replace(outer=outer, memory=memory))

    def _inner_state(self, state: QNState, outer: Outer, rows: Rows) -> QNState:
        """The ordinary solver's, before the driver has counted this evaluation."""
        sub: Subproblem = state.memory
        restoring, progress = outer.is_in(Stage.RESTORE), state.progress
        pulls = jnp.where(restoring, outer.penalty.restoring(rows)[1], outer.penalty.multipliers)
        # Restoration follows a variable further towards 0 than f's rounding could.
        typical = jnp.where(restoring, state.setup.eps * progress.typical, progress.typical)
        return replace(
            state,
            setup=replace(state.setup, stepper=self.inner, check=self.method.check, rows=None),
            point=state.point._replace(f=sub.f, g=sub.g),
            phase=jnp.where(outer.starting, Phase.START.value, state.phase),
            progress=progress._replace(typical=typical),
            nfev=state.nfev - 1,
            memory=sub.memory,
            check=sub.check and select(outer.starting, sub.check.forgotten(), sub.check),
            trail=sub.trail,
            duals=Duals(rows, pulls, outer.penalty.rounding),
        )


def _outer(state: QNState) -> Outer:
    """A solve that begins, or begins anew, takes a survey first."""
    outer: Outer = state.memory.outer
    penalty = outer.penalty._replace(residual=jnp.full_like(outer.penalty.residual, jnp.inf))
    survey, yes, resets = jnp.int32(Stage.SURVEY), jnp.bool_(True), state.search.restarting
    anew = outer._replace(stage=survey, starting=yes, resets=resets, penalty=penalty)
    return select(state.is_in(Phase.START), anew, outer)


def _unless_held(inner: QNState, point: Point) -> Array:
    """A subproblem sees only the last steps. x has diverged only if f is flat in the large xᵢ."""
    x, f, g, _ = point
    far = jnp.abs(x) > _FAR * jnp.maximum(inner.progress.x_norm_start, 1)
    ran_off = jnp.any(far) & jnp.all(~far | (jnp.abs(g * x) <= inner.setup.eps**0.5 * jnp.abs(f)))
    ran_off |= jnp.any(far) & has_died_away(f)
    verdict = termination.after_stall(inner, cast(Check, inner.check).passed)
    return jnp.where((inner.status == Status.DIVERGED.value) & ~ran_off, verdict, inner.status)


def _is_near_enough(inner: QNState, penalty: Penalty, r: Array) -> Array:
    (x, _, g, _), (units, slopes, scales, *_) = inner.point, penalty.metric
    free = jnp.where(inner.feasible.binding(x, g), 0, g)
    return two_norm(free * units) <= _INEXACT * penalty.strength * two_norm(r * slopes / scales)


def _is_jammed(state: QNState) -> Array | bool:
    """Whether a long step is left by f's own curvature. A large ρ can hide it from the check."""
    if any(tolerance is not None for tolerance in state.criteria[:3]):
        return False
    sub, x = state.memory, state.point.x
    units, *_, curved = sub.outer.penalty.metric
    step = state.feasible.projected_gradient(x, jnp.where(curved, units * (units * sub.g), 0))
    return two_norm(step / units) > _LONG * two_norm((jnp.abs(x) + state.progress.typical) / units)


def _after_probe(state: QNState, trial: Trial) -> QNState:
    """With the survey's next probe as the trial, or at the start of a subproblem."""
    outer: Outer = state.memory.outer
    known, rows = outer.penalty.metric, cast(Duals, state.duals).rows
    begun, observed = (
        outer.survey.begun(state, known),
        outer.survey.observed(trial.g, trial.duals.rows.c),
    )
    survey = select(trial.outer.starting, begun, observed)
    following, metric, finished = survey.judged(state, known, rows)
    finished, survey = survey.has_round & finished, select(survey.has_round, following, survey)
    probing = replace(
        state,
        memory=state.memory._replace(outer=outer._replace(survey=survey)),
        phase=jnp.int32(Phase.CHECK),
        search=state.search.aimed_at(survey.step(state)),
    )
    outer = outer._replace(penalty=outer.penalty._replace(metric=metric, x=state.point.x))
    return select(finished, _begin(state, outer, Stage.SOLVE), probing)


def _after_subproblem(state: QNState, status: Array, last: Array) -> QNState:
    """With a new λ, and if r has not fallen, a larger ρ. The units are then measured again."""
    sub: Subproblem = state.memory
    (rows, multipliers, tolerance), eps = cast(Duals, state.duals), state.setup.eps
    old, scales = sub.outer.penalty, sub.outer.penalty.metric.scales
    r, _ = old.shift(rows)
    escaped = ~last & (two_norm(r) > old.leash)
    weak = escaped | (~last & ~old.has_fallen(r))
    new = old._replace(multipliers=multipliers, residual=r * scales, x=state.point.x)
    penalty = select(escaped, old, new)._replace(
        strength=jnp.where(weak, _GROWTH, 1) * old.strength
    )

    gap = ROUNDINGS * eps * jnp.abs(sub.f) + dot(jnp.abs(multipliers), tolerance)
    gap += old.strength * old.floor(r, tolerance, eps) ** 2
    gap += 8 * sub.check.tolerance if sub.check else 0
    status = jnp.where(
        succeeded(status) & _is_jammed(state), Status.LINE_SEARCH_FAILED.value, status
    )
    verdict = Verdict(status, sub.f + gap, jnp.int32(0))
    outer = sub.outer._replace(penalty=penalty, resets=weak, verdict=verdict)
    stage = jnp.where(weak | ~(old.former < jnp.inf), Stage.SURVEY.value, Stage.SOLVE.value)
    going_on = _begin(state, outer, jnp.where(last, Stage.RESTORE.value, stage))
    rescaled, due = _rescaled(state, outer)
    return select(last & due, rescaled, going_on)


def _rescaled(state: QNState, outer: Outer) -> tuple[QNState, Array]:
    """On the way to a new survey, and whether x has become so small or large that one is due.

    Tolerances and units that were measured at another size of x vouch for nothing here.
    """
    penalty, (x, f, *_), typical = outer.penalty, state.point, state.progress.typical
    (units, _, scales, reach, _), seen = penalty.metric, max_norm(penalty.seen)
    of_x, of_f, status = max_norm(x / units), jnp.sqrt(jnp.abs(f)), outer.verdict.status
    share = jnp.maximum(of_x, of_f / x.size**0.5) / reach
    # A small x is just 0, unless a limit is small too, or f is about its curvature times x².
    limits = jnp.abs(jnp.stack(cast(Duals, state.duals).rows[1:]))
    by_limit = jnp.any((limits > 0) & (limits < SMALL * reach * scales[None]))
    by_f = (SMALL**2 * of_x < of_f) & (SMALL * of_f < of_x * x.size**0.5)
    by_f &= max_norm(x) > min(rounding.ZERO, state.setup.eps) * seen
    small = (share > 0) & (share < SMALL) & (by_limit | by_f)
    large = SMALL * max_norm(x) > seen + typical
    large &= succeeded(status) | (status == Status.LINE_SEARCH_FAILED.value)

    penalty = penalty._replace(
        residual=jnp.full_like(penalty.residual, jnp.inf),
        seen=jnp.where(small & by_limit, share, 1) * penalty.seen,
        strength=jnp.where(large, 1, penalty.strength),
    )
    progress = state.progress._replace(typical=jnp.where(small, share, 1) * typical)
    outer = outer._replace(penalty=penalty, resets=large)
    return _begin(replace(state, progress=progress), outer, Stage.SURVEY), small | large


def _after_restoration(state: QNState, trial: Trial, at_start: Array) -> QNState:
    """Ended, or restoring again, or if the gap is wide, on the way to a subproblem with more ρ."""
    outer: Outer = state.memory.outer
    penalty, (verdict, ceiling, restorations) = outer.penalty, outer.verdict
    holds = ~succeeded(verdict) | (trial.f <= ceiling)
    if state.criteria.gtol is not None:
        holds = jnp.where(verdict == Status.CONVERGED.value, at_start == verdict, holds)
    status = termination.first_that_holds(
        (trial.confirming & penalty.is_spent(state.setup.eps), Status.LINE_SEARCH_FAILED),
        (~trial.confirming & (restorations >= _RESTORATIONS), Status.INFEASIBLE),
    )
    status = jnp.where(trial.confirming & holds, verdict, status)

    here, yes = penalty._replace(x=state.point.x), jnp.bool_(True)
    stronger = outer._replace(penalty=here._replace(strength=_GROWTH * here.strength), resets=yes)
    again = outer._replace(
        penalty=here,
        resets=restorations > 0,
        verdict=Verdict(verdict, ceiling, restorations + 1),
    )
    stage = jnp.where(trial.confirming, Stage.SURVEY.value, Stage.RESTORE.value)
    going_on = _begin(state, select(trial.confirming, stronger, again), stage)
    # `resume` has no use for the λ and ρ of a failure.
    blank = penalty._replace(multipliers=0 * penalty.multipliers, strength=jnp.ones_like(ceiling))
    outer = outer._replace(penalty=select(succeeded(status), penalty, blank))
    ended = replace(state, status=status, memory=state.memory._replace(outer=outer))
    return select(ended.done, ended, going_on)


def _begin(state: QNState, outer: Outer, stage: Array | Stage) -> QNState:
    """With the penalty's x as the first trial of this stage."""
    sub, x = state.memory, state.point.x
    outer = outer._replace(stage=jnp.asarray(stage, jnp.int32), starting=jnp.bool_(True))
    return replace(
        state,
        memory=sub._replace(outer=outer, f=jnp.zeros_like(sub.f), g=jnp.zeros_like(sub.g)),
        phase=jnp.int32(Phase.DESCEND),
        search=Search.at_point(x, restarting=False)._replace(d=outer.penalty.x - x),
        progress=state.progress.anew(),
    )

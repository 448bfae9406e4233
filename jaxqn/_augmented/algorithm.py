"""The augmented Lagrangian method (Powell, Hestenes and Rockafellar), for large problems.

The ordinary solver minimises f − λᵀr + Σ ρᵢrᵢ²/2 inside the bounds, where r is c less the limit
nearest to c − λ/ρ. Then λ becomes λ − ρr, and ρ grows if r has not fallen. It needs only products
with the transposed Jacobian.

The noise of f keeps r from the rows' own rounding, so last of all it minimises the violation alone.
A subproblem's minimum is a lower bound on the constrained one. So the feasible point is a solution
if the duality gap between the two is only rounding.
"""

import dataclasses
from typing import Any, NamedTuple, cast

from jax import Array

from jaxqn._augmented import outer
from jaxqn._augmented.inner import Inner
from jaxqn._augmented.penalty import Penalty
from jaxqn._augmented.state import AugmentedState, Goal, Verdict
from jaxqn._augmented.survey import Survey
from jaxqn._check import Check
from jaxqn._constrained.algorithm import ConstrainedAlgorithm
from jaxqn._core.arithmetic import dot, select, two_norm
from jaxqn._core.control import branch, rarely, switch
from jaxqn._core.engine import xp
from jaxqn._core.status import Status
from jaxqn._descent import checking
from jaxqn._descent.divergence import has_died_away
from jaxqn._descent.state import DescentState
from jaxqn._descent.termination import after_stall
from jaxqn._objectives.constrained import Constrained
from jaxqn._objectives.objective import Point
from jaxqn._objectives.rows import Duals, Rows
from jaxqn._solver.state import QNState, Returns, replace
from jaxqn._solver.termination import first_that_holds

# λ is updated once the gradient is this share of the change that the update would make in it.
_INEXACT = 0.01
# A variable is far out at this multiple of the start.
_FAR = 10.0


class _Trial(NamedTuple):
    point: Point
    duals: Duals
    inner: Point  # with what the present goal minimises
    confirming: Array  # it is feasible, and that is the Lagrangian


@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian(ConstrainedAlgorithm):
    inner: Inner
    may_level: bool  # as the objective says

    @property
    def max_iter(self) -> int:
        """It is some tens of solves, and counts the iterations of them all."""
        return 50 * self.inner.max_iter

    def name(self, state: AugmentedState) -> str:
        return f"an augmented Lagrangian on {self.inner.name(state.inner)}"

    def start(self, shared: QNState, H0: Array | None, may_level: Any) -> AugmentedState:
        (x, f, *_), m = shared.point, cast(Duals, shared.duals).multipliers.size
        setup = dataclasses.replace(
            shared.setup, algorithm=self.inner, returns=Returns(), rows=None
        )
        point = shared.point._replace(output=None)
        plain = replace(shared, setup=setup, point=point, loss=None, best=None)
        inner = self.inner.start(plain, H0, self.may_level)
        count, yes = xp.int32(0), xp.bool_(True)
        return shared.extended(
            AugmentedState,
            goal=xp.int32(Goal.SURVEY),
            starting=yes,
            resets=xp.bool_(H0 is None),
            penalty=Penalty.blank(x, m),
            survey=Survey.blank(x, m),
            verdict=Verdict(count, xp.zeros_like(f), count, xp.zeros_like(x, bool)),
            # A stiff penalty blurs the check's products, so `outer` judges the step that is left.
            inner=replace(inner, check=inner.check and inner.check.vouched_for(yes)),
        )

    def restarted(self, state: AugmentedState, keeps_hessian: Array) -> AugmentedState:
        state = replace(state, penalty=state.penalty.forgetful(), resets=~keeps_hessian)
        return state.towards(Goal.SURVEY, state.point.x)

    def inverse_hessian(self, state: AugmentedState, v: Array) -> Array:
        return self.inner.inverse_hessian(state.inner, v)

    def step(self, before: AugmentedState, problem: Constrained) -> AugmentedState:
        state, trial = _evaluate(before, problem, before.trial(before.inner.search.step))
        inner, stalled, due = self.inner.descend(_in_step(state, trial.duals.rows), trial.inner)
        moved = state.starting | (inner.nit > state.nit)
        kept = select(moved, trial.point, state.point)
        duals = select(moved, trial.duals, cast(Duals, state.duals))
        penalty, eps, solving = state.penalty, state.setup.eps, state.is_in(Goal.SOLVE)
        r, _ = penalty.shift(duals.rows)
        last = penalty.is_close(r, duals.tolerance, eps) | penalty.is_spent(eps)
        residual = two_norm(r)
        # If a new λ has changed nothing, x may rest on a saddle, which only a check leaves.
        stuck = xp.abs(residual - penalty.former) <= eps**0.5 * residual
        # Nor does a stall show that ρ is too small. A larger one would make it worse.
        early = (stalled & penalty.has_fallen(r)) | (moved & _is_near_enough(inner, penalty, r))
        early &= ~stuck
        ends = ~last & (early | (residual > penalty.violation_limit)) & ~inner.is_probing
        if inner.check:
            advance = lambda: checking.advance(inner, trial.inner, stalled)
            inner = rarely(solving & due & ~ends, advance, inner)
            inner = replace(inner, status=_unless_held(inner, kept))
        restored = stalled | (moved & state.is_settled(duals.rows, duals.tolerance))
        ends = xp.where(solving, ends | inner.done, restored | state.is_in(Goal.SURVEY))
        status = first_that_holds(
            (~duals.rows.is_valid, Status.INVALID_BOUNDS),
            (inner.status == Status.NON_FINITE.value, Status.NON_FINITE),
        )
        typical = xp.where(solving, inner.progress.typical, state.progress.typical)
        state = replace(
            state,
            point=kept,
            duals=duals,
            status=status,
            starting=xp.bool_(False),
            inner=inner,
            progress=inner.progress._replace(typical=typical),
            **{name: getattr(inner, name) for name in ("nit", "nskip", "nrestart")},
        ).noting_best()

        def turn() -> AugmentedState:
            following = switch(
                state.goal,
                lambda: outer.after_probe(state, before.starting, trial.inner.g, trial.duals.rows),
                lambda: outer.after_subproblem(state, last),
                lambda: outer.after_restoration(state, trial.inner.f, trial.confirming),
            )
            return self._with_fresh_hessian(following)

        return branch(ends & ~state.done, turn, lambda: state)

    def _with_fresh_hessian(self, state: AugmentedState) -> AugmentedState:
        """From the units, if it is due."""
        due, old = state.resets & ~state.is_in(Goal.SURVEY), state.inner.memory
        fresh = lambda: self.inner.method.adopt(old, state.penalty.metric.units**2, None)
        inner = replace(state.inner, memory=branch(due, fresh, lambda: old))
        return replace(state, inner=inner, resets=state.resets ^ due)


def _evaluate(
    state: AugmentedState, problem: Constrained, x: Array
) -> tuple[AugmentedState, _Trial]:
    """The first trial towards a goal also measures the rounding of the rows."""
    point, rows = problem(x), problem.rows(x)
    measure = lambda: state.penalty.begun(state, problem, point, state.aims(rows))
    penalty = rarely(state.starting, measure, state.penalty)
    tolerance, multipliers = penalty.tolerance(x, state.setup.eps), penalty.multipliers
    solving, closing = state.is_in(Goal.SOLVE), state.is_in(Goal.RESTORE)
    confirming = closing & state.starting & state.is_settled(rows, tolerance)
    restoring = closing & ~confirming
    linear = -dot(multipliers, rows.c - rows.binding(multipliers)), multipliers
    added = select(restoring, penalty.restoring(state.aims(rows)), linear)
    value, pulls = select(solving, penalty.augmenting(rows), added)
    f = xp.where(restoring, 0 * point.f, point.f) + value  # f must still be finite
    g = xp.where(restoring, 0, point.g) - problem.pull(x, pulls)
    duals = Duals(rows, xp.where(solving, pulls, multipliers), tolerance)
    return replace(state, penalty=penalty), _Trial(point, duals, Point(x, f, g, None), confirming)


def _in_step(state: AugmentedState, rows: Rows) -> DescentState:
    """The inner solve, told what the outer one knows by now."""
    restoring, penalty, progress = state.is_in(Goal.RESTORE), state.penalty, state.progress
    pulls = xp.where(restoring, penalty.restoring(rows)[1], penalty.multipliers)
    # Restoration follows a variable further towards 0 than f's rounding could.
    typical = xp.where(restoring, state.setup.eps * progress.typical, progress.typical)
    return replace(
        state.inner,
        criteria=state.criteria,
        feasible=state.room,
        status=state.status,
        nfev=state.nfev,
        noise=state.noise if state.noise is None else xp.where(restoring, 0, state.noise),
        progress=progress._replace(typical=typical),
        duals=Duals(rows, pulls, penalty.rounding),
    )


def _unless_held(inner: DescentState, point: Point) -> Array:
    """A subproblem sees only the last steps. x has diverged only if f is flat in the large xᵢ."""
    x, f, g, _ = point
    far = xp.abs(x) > _FAR * xp.maximum(inner.progress.x_norm_start, 1)
    ran_off = xp.any(far) & xp.all(~far | (xp.abs(g * x) <= inner.setup.eps**0.5 * xp.abs(f)))
    ran_off |= xp.any(far) & has_died_away(f)
    verdict = after_stall(inner, cast(Check, inner.check).passed)
    return xp.where((inner.status == Status.DIVERGED.value) & ~ran_off, verdict, inner.status)


def _is_near_enough(inner: DescentState, penalty: Penalty, r: Array) -> Array:
    (x, _, g, _), (units, slopes, scales, *_) = inner.point, penalty.metric
    free = xp.where(inner.feasible.binding(x, g), 0, g)
    return two_norm(free * units) <= _INEXACT * penalty.strength * two_norm(r * slopes / scales)

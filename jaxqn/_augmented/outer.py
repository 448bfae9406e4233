"""Between two inner solves: new multipliers, a larger penalty, new units, or the end."""

from typing import cast

from jax import Array

from jaxqn._augmented.state import AugmentedState, Goal, Verdict
from jaxqn._core import rounding
from jaxqn._core.arithmetic import dot, max_norm, select, two_norm
from jaxqn._core.engine import xp
from jaxqn._core.rounding import ROUNDINGS, SMALL
from jaxqn._core.status import Status, succeeded
from jaxqn._descent.state import Phase
from jaxqn._objectives.rows import Duals, Rows
from jaxqn._solver.state import replace
from jaxqn._solver.termination import first_that_holds

# ρ grows by this factor whenever r has not fallen.
_GROWTH = 10.0
# A step of this share of x is no rounding.
_LONG = 1e-2
# Each restoration meets the rows with the largest rounding of those that are left.
_RESTORATIONS = 8


def after_probe(state: AugmentedState, first: Array, g: Array, probed: Rows) -> AugmentedState:
    """With the survey's next probe as the trial, or at the start of a subproblem."""
    known, rows, x = state.penalty.metric, cast(Duals, state.duals).rows, state.point.x
    survey = select(first, state.survey.begun(state, known), state.survey.observed(g, probed.c))
    following, metric, finished = survey.judged(state, known, rows)
    finished, survey = survey.has_round & finished, select(survey.has_round, following, survey)
    search = state.inner.search.aimed_at(survey.step(state))
    inner = replace(state.inner, phase=xp.int32(Phase.CHECK), search=search)
    surveyed = replace(state, penalty=state.penalty._replace(metric=metric, x=x))
    return select(
        finished, surveyed.towards(Goal.SOLVE, x), replace(state, survey=survey, inner=inner)
    )


def after_subproblem(state: AugmentedState, last: Array) -> AugmentedState:
    """With a new λ, and if r has not fallen, a larger ρ. The units are then measured again."""
    (rows, multipliers, tolerance), eps = cast(Duals, state.duals), state.setup.eps
    old, inner = state.penalty, state.inner
    r, _ = old.shift(rows)
    escaped = ~last & (two_norm(r) > old.violation_limit)
    weak = escaped | (~last & ~old.has_fallen(r))
    new = old._replace(multipliers=multipliers, residual=r * old.metric.scales, x=state.point.x)
    penalty = select(escaped, old, new)._replace(strength=xp.where(weak, _GROWTH, 1) * old.strength)
    gap = ROUNDINGS * eps * xp.abs(inner.point.f) + dot(xp.abs(multipliers), tolerance)
    gap += old.strength * old.floor(r, tolerance, eps) ** 2
    gap += 8 * inner.check.tolerance if inner.check else 0
    jammed = succeeded(inner.status) & _is_jammed(state)
    status = xp.where(jammed, Status.LINE_SEARCH_FAILED.value, inner.status)
    pressed = state.feasible.pressed(inner.point.x, inner.point.g)
    verdict = Verdict(status, inner.point.f + gap, xp.int32(0), pressed)
    state = replace(state, penalty=penalty, resets=weak, verdict=verdict)
    goal = xp.where(weak | ~(old.former < xp.inf), Goal.SURVEY.value, Goal.SOLVE.value)
    rescaled, due = _rescaled(state)
    goal = xp.where(last, xp.where(due, Goal.SURVEY.value, Goal.RESTORE.value), goal)
    return select(last & due, rescaled, state).towards(goal, penalty.x)


def _is_jammed(state: AugmentedState) -> Array | bool:
    """Whether a long step is left by f's own curvature. A large ρ can hide it from the check."""
    if state.criteria.has_tolerance:
        return False
    (x, _, g, _), (units, *_, curved) = state.inner.point, state.penalty.metric
    step = state.feasible.projected_gradient(x, xp.where(curved, units * (units * g), 0))
    return two_norm(step / units) > _LONG * two_norm((xp.abs(x) + state.progress.typical) / units)


def _rescaled(state: AugmentedState) -> tuple[AugmentedState, Array]:
    """Ready for a new survey, and whether x has become so small or large that one is due.

    Tolerances and units that were measured at another size of x vouch for nothing here.
    """
    penalty, (x, f, *_), typical = state.penalty, state.point, state.progress.typical
    (units, _, scales, reach, _), seen = penalty.metric, max_norm(penalty.seen)
    of_x, of_f, status = max_norm(x / units), xp.sqrt(xp.abs(f)), state.verdict.status
    share = xp.maximum(of_x, of_f / x.size**0.5) / reach
    # A small x is just 0, unless a limit is small too, or f is about its curvature times x².
    limits = xp.abs(xp.stack(cast(Duals, state.duals).rows[1:]))
    by_limit = xp.any((limits > 0) & (limits < SMALL * reach * scales[None]))
    by_f = (SMALL**2 * of_x < of_f) & (SMALL * of_f < of_x * x.size**0.5)
    by_f &= max_norm(x) > min(rounding.ZERO, state.setup.eps) * seen
    small = (share > 0) & (share < SMALL) & (by_limit | by_f)
    large = SMALL * max_norm(x) > seen + typical
    large &= succeeded(status) | (status == Status.LINE_SEARCH_FAILED.value)

    penalty = penalty.forgetful()._replace(
        seen=xp.where(small & by_limit, share, 1) * penalty.seen,
        strength=xp.where(large, 1, penalty.strength),
    )
    progress = state.progress._replace(typical=xp.where(small, share, 1) * typical)
    return replace(state, progress=progress, penalty=penalty, resets=large), small | large


def after_restoration(state: AugmentedState, value: Array, confirming: Array) -> AugmentedState:
    """Ended, or restoring again, or if the gap is wide, on the way to a subproblem with more ρ."""
    penalty, (verdict, ceiling, restorations, _) = state.penalty, state.verdict
    holds = ~succeeded(verdict) | (value <= ceiling)
    if state.criteria.gtol is not None:
        holds = xp.where(verdict == Status.CONVERGED.value, state.inner.status == verdict, holds)
    status = first_that_holds(
        (confirming & penalty.is_spent(state.setup.eps), Status.LINE_SEARCH_FAILED),
        (~confirming & (restorations >= _RESTORATIONS), Status.INFEASIBLE),
    )
    status = xp.where(confirming & holds, verdict, status)
    strength = xp.where(confirming, _GROWTH, 1) * penalty.strength
    going_on = replace(
        state,
        penalty=penalty._replace(x=state.point.x, strength=strength),
        resets=confirming | (restorations > 0),
        verdict=state.verdict._replace(restorations=restorations + (~confirming).astype(xp.int32)),
    ).towards(xp.where(confirming, Goal.SURVEY.value, Goal.RESTORE.value), state.point.x)
    # `resume` has no use for the λ and ρ of a failure.
    blank = penalty._replace(multipliers=0 * penalty.multipliers, strength=xp.ones_like(ceiling))
    ended = replace(state, status=status, penalty=select(succeeded(status), penalty, blank))
    return select(ended.done, ended, going_on)

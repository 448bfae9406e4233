"""The end of a solve: full steps among residuals that rounding could explain, while they shrink."""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import select
from jaxqn._core.engine import xp
from jaxqn._core.status import Status
from jaxqn._equations import verdict
from jaxqn._equations.correction import EXPLAINED, NEGLIGIBLE, Correction
from jaxqn._equations.dense import Dense
from jaxqn._equations.krylov import Krylov
from jaxqn._equations.search import Step, Tactic
from jaxqn._equations.state import RootState
from jaxqn._objectives.system import Residuals, System
from jaxqn._solver.state import replace
from jaxqn._solver.termination import first_that_holds


class Candidate(NamedTuple):
    """The state's own point, or in the tactic REFINE its trial."""

    point: Residuals
    errors: Array  # samples of those in its residuals
    small: Array  # they explain every residual


def conclude(
    solver: Dense | Krylov, state: RootState, system: System, candidate: Candidate
) -> tuple[RootState, Array]:
    """The state that has ended or has a step to refine x, and whether it has either."""
    (point, errors, small), refining = candidate, state.search.is_in(Tactic.REFINE)
    r = point.r
    # Simulated errors are there even where the arithmetic is exact, so they get no margin.
    errors = xp.where(small, errors / EXPLAINED + system.scatter(point.x, r, state.feasible), 0)
    state = state.charged(solver.scatter_cost)
    correction, search, spent = solver.correct(state, system, point.x, r, errors)
    singular = correction.singular | correction.is_arbitrary(point.x)
    correction = correction._replace(singular=singular)
    if isinstance(solver, Krylov):  # which has no matrix to test
        search = search._replace(singular=singular)
    state = replace(state, search=search).charged(spent)
    postponed = replace(state, search=search.entering(Tactic.NEWTON))

    was_root = search.ending == state.at_rounding.value
    closer = correction.improves_on(search.step.d)
    closer &= refining & xp.isfinite(point.f) & (small | ~was_root)
    state = select(closer, _advanced(state, point, r), state)
    state = _decided(state, system, correction, small, rejected=refining & ~closer)
    settled = state.done | state.search.is_in(Tactic.REFINE)
    return select(correction.unfinished, postponed, state), settled | correction.unfinished


def _advanced(state: RootState, point: Residuals, r: Array) -> RootState:
    search, eps = state.search, state.setup.eps
    ratio = xp.nan_to_num(search.merit(r) / search.merit(state.point.r), nan=1)
    level = search.level + xp.log(xp.clip(ratio, eps, 1 / eps))
    search = verdict.after_growth(search, state.point.x, point.x)._replace(level=level)
    return replace(state, search=search).stepped(point)


def _decided(
    state: RootState, system: System, correction: Correction, small: Array, rejected: Array
) -> RootState:
    """After a `rejected` step, the last verdict stands. Large residuals go back to NEWTON."""
    search, smaller = state.search, system(state.search.smaller)
    r, r_smaller = state.point.r, smaller.r
    swamped = verdict.is_swamped(search, state.point.x, r, r_smaller, system.eps)
    swamped &= small & correction.is_vague
    found = small & (correction.is_negligible | correction.is_noise) & ~swamped
    ending = first_that_holds((found, state.at_rounding), (small, Status.NO_ROOT))
    # All samples at one point may round alike, so those at the rejected trial count for it too.
    explained = found & ~correction.vague & correction._replace(d=search.step.d).is_noise
    explained &= (search.ending == Status.NO_ROOT.value) & ~search.swamped
    last = xp.where(explained, state.at_rounding.value, search.ending)
    ending, swamped = select(rejected, (last, search.swamped), (ending, swamped))

    goes_on = ~rejected & correction.is_known & ~(small & correction.wanders(state.point.x))
    goes_on &= correction.length(correction.d) > xp.where(small, NEGLIGIBLE, 0)
    ran_off = verdict.has_run_off(search) & (ending != Status.RUNNING.value)
    status = xp.where(goes_on, Status.RUNNING.value, ending)
    status = xp.where(state.done, state.status, xp.where(ran_off, Status.DIVERGED.value, status))

    state = select(swamped & (status == Status.NO_ROOT.value), state.moved(smaller), state)
    search = search.entering(xp.where(goes_on, Tactic.REFINE.value, Tactic.NEWTON.value))
    search = search._replace(step=Step.full(correction.d), ending=ending, swamped=swamped)
    return replace(state, search=search, status=status)

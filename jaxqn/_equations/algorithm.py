"""A solve of equations: judge the trial, look for a root, deal with a stall, and plan a step."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn._core import naming
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, max_norm, select, two_norm
from jaxqn._core.control import branch, rarely
from jaxqn._core.engine import xp
from jaxqn._core.status import Status, succeeded
from jaxqn._equations import bracket, decades, refinement, verdict
from jaxqn._equations.conditions import RootConditions
from jaxqn._equations.dense import Dense
from jaxqn._equations.iteration import PATIENCE
from jaxqn._equations.krylov import Krylov
from jaxqn._equations.search import RootSearch, Step, Tactic
from jaxqn._equations.state import RootState
from jaxqn._implicit.rule import Answer
from jaxqn._linalg.trust_region import GOOD, POOR, next_radius
from jaxqn._objectives.system import Residuals, System, noise_of
from jaxqn._solver.algorithm import Algorithm, Outcome, Request
from jaxqn._solver.state import QNState, replace
from jaxqn._solver.termination import first_that_holds

# The least share of the predicted gain for which a step is accepted.
_ACCEPTABLE = 1e-4

# A step that leaves more than this share of the merit may have met rounding.
_IMPROVING = 0.85

# Progress is a fall of the merit by 1% within a trust region, and otherwise by half.
_SLIGHT, _HALF = -math.log(0.99), math.log(2)

# The trials without progress that end each tactic.
_PATIENCE = {
    Tactic.NEWTON: 30,
    Tactic.DESCENT: 20,
    Tactic.ITERATE: PATIENCE,
    Tactic.ROAM: 100,
    Tactic.DECADES: 60,
}

# ROAM first moves each variable by this share, since J is singular at a minimum of the merit.
_NUDGE = 0.1


_MESSAGES = {
    Status.CONVERGED: "The residuals meet your tolerance, or with none, are 0 to rounding.",
    Status.PRECISION_LIMIT: "The residuals are 0 to rounding, which is more than your tol.",
    Status.NO_ROOT: Status.NO_ROOT.message + " The largest is {worst}.",
    Status.NON_FINITE: "x0, or a residual there, is NaN or inf. Look at {worst}.",
    Status.DIVERGED: (
        "x ran off while the residuals died away, so they reach 0 at no finite point that way. "
        "Start elsewhere, or give a tol if small residuals are enough."
    ),
}
_NOT_ISOLATED = (
    "But the Jacobian is singular to rounding, so as a rule this root is not isolated. If a total "
    "is conserved, put it in place of an equation that the others imply."
)


class _Trial(NamedTuple):
    point: Residuals
    system: System


class _Judgement(NamedTuple):
    improving: Array
    polishing: Array  # and another step is worth its cost, even within a few roundings
    rejected: Array
    short: Array  # the step changed only the last half of x's digits
    stalled: Array


@dataclasses.dataclass(frozen=True)
class Equations(Algorithm):
    solver: Dense | Krylov
    fixed_point: bool  # r is fun(x) − x

    def name(self, state: RootState) -> str:
        if state.search.is_in(Tactic.ITERATE):
            return "plain iteration"
        structure = state.setup.returns.structure
        return f"{self.solver.name} with {structure}" if structure else self.solver.name

    def start(self, shared: QNState, H0: Array | None, may_level: Any) -> RootState:
        own = {"search": self._first_search(x := shared.point.x), "pending": xp.zeros_like(x)}
        state = replace(shared, point=Residuals(*shared.point))
        return state.extended(RootState, starting=xp.bool_(True), **own)

    def _first_search(self, x: Array) -> RootSearch:
        tactic = Tactic.ITERATE if self.fixed_point else Tactic.NEWTON
        return RootSearch.start(x, tactic, self.solver.start(x))

    def restarted(self, state: RootState, keeps_hessian: Array) -> RootState:
        return replace(state, pending=xp.zeros_like(state.pending), starting=xp.bool_(True))

    def conditions(self, answer: Answer) -> RootConditions:
        return RootConditions(answer)

    def covariance(self, state: RootState, objective: System, request: Request) -> Any:
        raise ValueError("A root has no covariance. Leave it out, or use least_squares.")

    def inverse_hessian(self, state: RootState, v: Array) -> Array:
        raise ValueError("A solve of equations keeps no inverse Hessian. Use jax.jacobian at x.")

    def message(self, outcome: Outcome) -> str:
        if succeeded(outcome.status) and outcome.state and outcome.state.search.singular:
            return f"{_MESSAGES[outcome.status]} {_NOT_ISOLATED}"
        path, index, size = naming.largest_entry(outcome.residuals)
        worst = f"residual{jax.tree_util.keystr(path)}{index}, of size {size:.3g}"
        return _MESSAGES.get(outcome.status, "").format(worst=worst) or super().message(outcome)

    def summary(self, outcome: Outcome) -> str:
        return f"max|residual| = {outcome.fun:.2g}"

    def step(self, state: RootState, system: System) -> RootState:
        x = state.trial(state.pending)
        if state.max_step is None:  # a trial of DECADES is then a point and not a step
            x = xp.where(state.search.is_in(Tactic.DECADES) & ~state.starting, state.search.aim, x)
        trial = _Trial(system(x), system)
        begin = lambda: self._begin(state, trial.point)
        state, judged = branch(state.starting, begin, lambda: self._judge(state, trial))
        suspect = verdict.holds(state.point.r, state.search.noise, judged.polishing)
        suspect |= judged.stalled | (judged.short & ~judged.improving)
        suspect |= state.search.is_in(Tactic.REFINE) | _is_drowned(state, judged)
        examine = lambda: self._examine(state, trial, judged)
        state, judged = rarely(suspect & ~state.done, examine, (state, judged))
        if state.point.x.size == 1 and state.max_step is None:
            failed = state.status == Status.NO_ROOT.value
            failed |= state.status == Status.DIVERGED.value
            state = rarely(failed, lambda: self._bracket(state, trial.system), state)
        return self._propose(state, trial, judged)

    def _begin(self, state: RootState, point: Residuals) -> tuple[RootState, _Judgement]:
        search = self._first_search(point.x)._replace(first_r=point.r)
        if self.fixed_point:
            size = xp.maximum(max_norm(point.x), point.f)
            search = search._replace(noise=search.noise + state.setup.eps * size)
        finite = xp.isfinite(point.f) & xp.all(xp.isfinite(point.x))
        state = replace(state, search=search, starting=xp.bool_(False)).moved(point)
        status = xp.where(finite, state.status, Status.NON_FINITE.value)
        no = xp.bool_(False)
        return replace(state, status=status), _Judgement(~no, ~no, no, no, no)

    def _judge(self, state: RootState, trial: _Trial) -> tuple[RootState, _Judgement]:
        search, point, eps = state.search, trial.point, state.setup.eps
        step, s, guarded = search.step, point.x - state.point.x, search.is_guarded
        ratio = search.merit(point.r) / search.merit(state.point.r)
        finite = xp.isfinite(point.f) & xp.all(xp.isfinite(point.x))
        capped = state.max_alpha(state.pending) < 1
        quality = divide((1 - ratio) * (1 + ratio), step.gain)
        accepted = finite & (ratio < 1) & ((quality > _ACCEPTABLE) | ~guarded | capped)
        accepted &= ~search.is_in(Tactic.REFINE)  # there the correction decides

        # A damped step may fall short of the radius, if J is too ill-conditioned to square.
        reach = xp.where(step.damped, xp.maximum(step.length, search.radius), step.length)
        judged = xp.where(accepted, xp.where(capped, xp.maximum(quality, POOR), quality), 0)
        radius = next_radius(search.radius, xp.where(judged > GOOD, reach, step.length), judged)
        level = search.level + xp.where(accepted, xp.log(xp.maximum(ratio, eps**2)), 0)
        progress = (level < search.record - xp.where(guarded, _SLIGHT, _HALF)) | (accepted & capped)
        idle = xp.where(progress, 0, search.idle + 1)
        onward = verdict.after_step(search, point.x, s, eps)
        onward = verdict.after_growth(onward, state.point.x, point.x)
        search = select(accepted, onward, search)._replace(
            radius=radius, level=level, record=xp.where(progress, level, search.record), idle=idle
        )

        stalled = idle >= xp.select([*map(search.is_in, _PATIENCE)], [*_PATIENCE.values()])
        lost = ~accepted & (xp.all(s == 0) | ~(xp.abs(step.gain) > eps))
        stalled |= xp.where(guarded, lost, ~finite)
        stalled |= search.is_in(Tactic.ITERATE) & (level < self.solver.iterates_to)
        stalled |= search.is_in(Tactic.DECADES) & ~(step.length > eps**0.5)
        short = guarded & (max_norm(s) <= eps**0.5 * max_norm(state.point.x))
        state = replace(state, search=search)
        state = select(accepted, state.stepped(point), state)
        improving = accepted & (ratio < _IMPROVING)
        polishing = improving & (ratio >= self.solver.decisive)
        return state, _Judgement(improving, polishing, guarded & ~accepted, short, stalled)

    def _examine(
        self, state: RootState, trial: _Trial, judged: _Judgement
    ) -> tuple[RootState, _Judgement]:
        """Measure the noise. Judge a point that it explains, and go on from a stall at another."""
        search, system = state.search, trial.system
        refining, last = search.is_in(Tactic.REFINE), judged.stalled & search.is_last_chance
        point = select(refining, trial.point, state.point)
        x, r = point.x, point.r
        errors = system.errors(x, verdict.floor(state, x, last))
        noise = noise_of(errors)
        state = state.charged(self.solver.noise_cost)
        state = replace(state, search=search._replace(noise=noise))
        drowned = _is_drowned(state, judged)
        small = verdict.holds(r, noise, judged.polishing, last | refining | drowned)

        candidate = refinement.Candidate(point, errors, small)
        conclude = lambda: refinement.conclude(self.solver, state, system, candidate)
        state, settled = rarely(small | refining | drowned, conclude, (state, xp.bool_(False)))
        kept = xp.where(xp.all(state.point.x == x), noise, search.noise)
        state = replace(state, search=state.search._replace(noise=kept))
        judged = judged._replace(stalled=xp.where(refining | drowned, ~settled, judged.stalled))
        return select(settled, state, self._go_on(state, judged)), judged

    def _go_on(self, state: RootState, judged: _Judgement) -> RootState:
        """At a point that is no root: ignore the residuals that are 0, change the tactic or end."""
        search, r = state.search, state.point.r
        last = judged.stalled & search.is_last_chance
        lenient = search._replace(ignored=verdict.ZERO * search.noise)
        hidden = ~judged.improving & (lenient.merit(r) < search.merit(r) / 2) & ~last
        # What is ignored must follow the noise down, as x tends to 0.
        hidden |= search.merit(r) == 0
        after, ended = self._after_stall(search)
        search = select(
            hidden, lenient.entering(Tactic.NEWTON), select(judged.stalled, after, search)
        )
        ended &= judged.stalled & ~hidden
        status = first_that_holds(
            (ended & verdict.has_run_off(search), Status.DIVERGED), (ended, Status.NO_ROOT)
        )
        return replace(state, search=search, status=status)

    def _after_stall(self, search: RootSearch) -> tuple[RootSearch, Array]:
        """The next tactic, and whether there is none: all have been tried at this merit."""
        newton, unguarded = search.is_in(Tactic.NEWTON), ~search.is_guarded
        ended = search.is_last_chance
        descends = newton & self.solver.has_descent
        tactic = xp.where(descends, Tactic.DESCENT.value, Tactic.ROAM.value)
        tactic = xp.where(unguarded, Tactic.NEWTON.value, tactic)
        stuck = xp.where(tactic == Tactic.ROAM.value, search.level, search.stuck)
        # New weights at the same x would only let the merit fall again, without end.
        weighed = xp.where(unguarded & (search.level < search.stuck), xp.inf, search.weighed)
        after = search.entering(tactic)._replace(stuck=stuck, weighed=weighed)

        restarts = ended & ~search.restarted & ~verdict.has_run_off(search)
        anew = search.entering(Tactic.DECADES)._replace(
            ignored=xp.zeros_like(search.ignored), restarted=xp.bool_(True)
        )
        return select(restarts, anew, after), ended & ~restarts

    def _bracket(self, state: RootState, system: System) -> RootState:
        """In one variable, look for a change of sign before giving up."""

        def sample(x: Array) -> bracket.Sample:
            x = state.setup.layout.round(state.feasible.project(x[None]))
            return bracket.Sample(x[0], system.residuals(x)[0])

        def is_root(at: bracket.Sample) -> Array:
            x, no = at.x[None], xp.bool_(False)
            noise = noise_of(system.errors(x, verdict.floor(state, x, no)))
            met = (tol := state.criteria.gtol) is not None and xp.abs(at.r) <= tol
            return met | verdict.holds(at.r[None], noise, no, stalled=True)

        budget = state.criteria.max_evals - state.nfev - 1
        x, found, spent = bracket.search(sample, is_root, state.search.first[0], budget)
        state = state.charged(spent + 1)
        there = state.stepped(system(x[None]))
        status = xp.where(there.done, there.status, state.at_rounding.value)
        return select(found, replace(there, status=status), state)

    def _propose(self, state: RootState, trial: _Trial, judged: _Judgement) -> RootState:
        search, x = state.search, state.point.x
        afresh = search.is_guarded | judged.stalled
        at = select(afresh, state.point._replace(output=None), trial.point._replace(output=None))
        r = at.r
        own = Step.full(r)
        if self.fixed_point:
            plans = search.is_guarded
        else:
            plans = search.is_guarded | ~judged.stalled
            size = xp.where(x == 0, state.progress.typical, xp.abs(x))
            own = Step.full(_NUDGE * size * arbitrary(x, state.nfev))
        far, refining = search.is_in(Tactic.DECADES), search.is_in(Tactic.REFINE)
        plans = xp.where(far, ~judged.stalled, plans & ~refining)
        own = select(refining, search.step, own)
        if self.solver.shortens:
            shortens = judged.rejected & (search.radius < xp.inf) & search.is_in(Tactic.NEWTON)
            d, gain, length, _ = search.step
            own = select(shortens, Step(d / 2, gain / 2, length / 2, xp.bool_(True)), own)
            plans &= ~shortens

        plan = lambda: self.solver.plan(state, trial.system, at.x, r)
        search, spent = rarely(plans & ~state.done, plan, (search._replace(step=own), xp.int32(0)))
        if self.fixed_point and isinstance(self.solver, Krylov) and state.max_step is None:
            iterate = functools.partial(self.solver.iterate, state, trial.system, at.x, r)
            search, spent = rarely(
                search.is_in(Tactic.ITERATE) & ~state.done, iterate, (search, spent)
            )
        d = xp.where(refining, 0, at.x - x) + search.step.d

        aim = decades.limited(state.feasible, at.x, search.step.d)
        length = max_norm((aim - at.x) / decades.sizes(state.feasible, at.x))
        aim, length = select(judged.stalled, (search.first, xp.ones_like(length)), (aim, length))
        step = search.step._replace(length=length, damped=length > 0.5)
        search = select(far, search._replace(step=step, aim=state.setup.layout.round(aim)), search)
        d = xp.where(far, aim - x, d)
        pending = xp.where(xp.all(xp.isfinite(d)), d, 0)
        return replace(state, search=search, pending=pending).charged(spent)


def _is_drowned(state: RootState, judged: _Judgement) -> Array:
    """Whether the noise in some equations hides the progress of the others from the merit."""
    search = state.search
    size = lambda v: two_norm(search.weights * v)
    halted = judged.stalled | (~judged.improving & xp.all(search.ignored == 0))
    noisy = size(state.point.r) <= verdict.ZERO * size(search.noise)
    return search.is_in(Tactic.NEWTON) & halted & noisy

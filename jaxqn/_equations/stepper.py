"""A solve of equations: judge the trial, look for a root, deal with a stall, and plan a step."""

import dataclasses
import functools
import math
from dataclasses import replace
from typing import ClassVar, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, max_norm, select, two_norm
from jaxqn._core.lockstep import branch, rarely
from jaxqn._core.status import Status
from jaxqn._equations import bracket, decades, refinement, states, verdict
from jaxqn._equations.course import Course, Stage, Step
from jaxqn._equations.dense import Dense
from jaxqn._equations.iteration import PATIENCE
from jaxqn._equations.krylov import Krylov
from jaxqn._equations.system import System, conjugated, noise_of
from jaxqn._hessian.steihaug import GOOD, POOR
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.self_checking import SelfChecking
from jaxqn._solver.state import Phase, QNState, Teller
from jaxqn._solver.termination import first_that_holds

# The least share of the predicted gain for which a step is accepted.
_ACCEPTABLE = 1e-4

# A step that leaves more than this share of the merit may have met rounding.
_IMPROVING = 0.85

# Progress is a fall of the merit by 1% within a trust region, and otherwise by half.
_SLIGHT, _HALF = -math.log(0.99), math.log(2)

# The trials without progress that end each stage. ROAM by plain iteration is cheap, so gets more.
_PATIENCE = {
    Stage.NEWTON: 30,
    Stage.DESCENT: 20,
    Stage.ITERATE: PATIENCE,
    Stage.ROAM: 100,
    Stage.DECADES: 60,
}
_PLAIN_PATIENCE = 300

# ROAM first moves each variable by this share, since J is singular at a minimum of the merit.
_NUDGE = 0.1


class Trial(NamedTuple):
    point: Point
    system: System


class _Outcome(NamedTuple):
    improving: Array
    polishing: Array  # and another step is worth its cost, even within a few roundings
    rejected: Array
    short: Array  # the step changed only the last half of x's digits
    stalled: Array


@dataclasses.dataclass(frozen=True)
class Equations(SelfChecking):
    solver: Dense | Krylov
    fixed_point: bool  # r is fun(x) − x

    parts: ClassVar[tuple[Teller, ...]] = ()  # `tell` calls the system, so no host can drive it
    preconditions: ClassVar[bool] = False

    @property
    def method(self) -> "Equations":
        return self

    def name(self, state: QNState) -> str:
        plain = state.memory.is_in(Stage.ITERATE)
        return "plain iteration" if plain else self.solver.name

    def start(self, x: Array, H0: Array) -> Course:
        stage = Stage.ITERATE if self.fixed_point else Stage.NEWTON
        return Course.start(x, stage, self.solver.start(x))

    def apply(self, memory: Course, v: Array) -> Array:
        raise ValueError("A solve of equations keeps no inverse Hessian. Use jax.jacobian at x.")

    def sample(self, objective: Objective, site: Array) -> Point:
        return objective(site)

    def evaluate(self, state: QNState, objective: Objective, x: Array) -> Trial:
        return Trial(objective(self.site(state, x)), cast(System, objective))

    def site(self, state: QNState, x: Array) -> Array:
        """A trial of DECADES is a point and not a step, unless steps are limited."""
        if state.max_step is not None:
            return x
        aims = state.memory.is_in(Stage.DECADES) & state.is_in(Phase.DESCEND)
        return jnp.where(aims, state.memory.aim, x)

    def tell(self, state: QNState, trial: Trial) -> tuple[QNState, Array]:
        begin = lambda: self._begin(state, trial.point)
        state, outcome = branch(state.is_in(Phase.START), begin, lambda: self._judge(state, trial))
        suspect = verdict.holds(states.residuals(state), state.memory.noise, outcome.polishing)
        suspect |= outcome.stalled | (outcome.short & ~outcome.improving)
        suspect |= state.memory.is_in(Stage.REFINE) | _is_drowned(state, outcome)
        examine = lambda: self._examine(state, trial, outcome)
        state, outcome = rarely(suspect & ~state.done, examine, (state, outcome))
        if state.point.x.size == 1 and state.max_step is None:
            failed = state.status == Status.NO_ROOT.value
            failed |= state.status == Status.DIVERGED.value
            state = rarely(failed, lambda: self._bracket(state, trial.system), state)
        return self._propose(state, trial, outcome), jnp.bool_(False)

    def _begin(self, state: QNState, point: Point) -> tuple[QNState, _Outcome]:
        r = conjugated(state.setup.layout, point.g)
        course = self.start(point.x, point.f)._replace(first_r=r)
        if self.fixed_point:
            size = jnp.maximum(max_norm(point.x), point.f)
            course = course._replace(noise=course.noise + state.setup.eps * size)
        finite = jnp.isfinite(point.f) & jnp.all(jnp.isfinite(point.x))
        state = states.moved(replace(state, memory=course, phase=jnp.int32(Phase.DESCEND)), point)
        status = jnp.where(finite, state.status, Status.NON_FINITE.value)
        no = jnp.bool_(False)
        return replace(state, status=status), _Outcome(~no, ~no, no, no, no)

    def _judge(self, state: QNState, trial: Trial) -> tuple[QNState, _Outcome]:
        course, point, eps = state.memory, trial.point, state.setup.eps
        step, s, guarded = course.step, point.x - state.point.x, course.is_guarded
        ratio = course.merit(conjugated(state.setup.layout, point.g)) / course.merit(
            states.residuals(state)
        )
        finite = jnp.isfinite(point.f) & jnp.all(jnp.isfinite(point.x))
        capped = state.max_alpha(state.search.step) < 1
        quality = divide((1 - ratio) * (1 + ratio), step.gain)
        accepted = finite & (ratio < 1) & ((quality > _ACCEPTABLE) | ~guarded | capped)
        accepted &= ~course.is_in(Stage.REFINE)  # there the correction decides

        # A damped step may fall short of the radius, if J is too ill-conditioned to square.
        reach = jnp.where(step.damped, jnp.maximum(step.length, course.radius), step.length)
        radius = jnp.where(quality > GOOD, jnp.maximum(course.radius, 2 * reach), course.radius)
        radius = jnp.where(accepted & (capped | (quality > POOR)), radius, step.length / 2)
        level = course.level + jnp.where(accepted, jnp.log(jnp.maximum(ratio, eps**2)), 0)
        progress = (level < course.record - jnp.where(guarded, _SLIGHT, _HALF)) | (
            accepted & capped
        )
        idle = jnp.where(progress, 0, course.idle + 1)
        onward = verdict.after_step(course, point.x, s, eps)
        onward = verdict.after_growth(onward, state.point.x, point.x)
        course = select(accepted, onward, course)._replace(
            radius=radius, level=level, record=jnp.where(progress, level, course.record), idle=idle
        )

        patience = _PATIENCE | ({Stage.ROAM: _PLAIN_PATIENCE} if self.fixed_point else {})
        stalled = idle >= jnp.select([*map(course.is_in, patience)], [*patience.values()])
        lost = ~accepted & (jnp.all(s == 0) | ~(jnp.abs(step.gain) > eps))
        stalled |= jnp.where(guarded, lost, ~finite)
        stalled |= course.is_in(Stage.ITERATE) & (level < self.solver.iterates_to)
        stalled |= course.is_in(Stage.DECADES) & ~(step.length > eps**0.5)
        short = guarded & (max_norm(s) <= eps**0.5 * max_norm(state.point.x))
        state = replace(state, memory=course)
        state = select(accepted, states.stepped(state, point), state)
        improving = accepted & (ratio < _IMPROVING)
        polishing = improving & (ratio >= self.solver.decisive)
        return state, _Outcome(improving, polishing, guarded & ~accepted, short, stalled)

    def _examine(self, state: QNState, trial: Trial, outcome: _Outcome) -> tuple[QNState, _Outcome]:
        """Measure the noise. Judge a point that it explains, and go on from a stall at another."""
        course, system, layout = state.memory, trial.system, state.setup.layout
        refining, last = course.is_in(Stage.REFINE), outcome.stalled & course.is_last_chance
        point = select(refining, trial.point, state.point)
        x, r = point.x, conjugated(layout, point.g)
        errors = system.errors(x, verdict.floor(state, x, last))
        noise = noise_of(errors)
        state = states.charged(state, self.solver.noise_cost)
        state = replace(state, memory=course._replace(noise=noise))
        drowned = _is_drowned(state, outcome)
        small = verdict.holds(r, noise, outcome.polishing, last | refining | drowned)

        candidate = refinement.Candidate(point, errors, small)
        conclude = lambda: refinement.conclude(self.solver, state, system, candidate)
        state, settled = rarely(small | refining | drowned, conclude, (state, jnp.bool_(False)))
        kept = jnp.where(jnp.all(state.point.x == x), noise, course.noise)
        state = replace(state, memory=state.memory._replace(noise=kept))
        outcome = outcome._replace(stalled=jnp.where(refining | drowned, ~settled, outcome.stalled))
        return select(settled, state, self._go_on(state, outcome)), outcome

    def _go_on(self, state: QNState, outcome: _Outcome) -> QNState:
        """At a point that is no root: ignore the residuals that are 0, change the stage or end."""
        course, r = state.memory, states.residuals(state)
        last = outcome.stalled & course.is_last_chance
        lenient = course._replace(ignored=verdict.ZERO * course.noise)
        hidden = ~outcome.improving & (lenient.merit(r) < course.merit(r) / 2) & ~last
        # What is ignored must follow the noise down, as x tends to 0.
        hidden |= course.merit(r) == 0
        after, ended = self._after_stall(course)
        course = select(
            hidden, lenient.entering(Stage.NEWTON), select(outcome.stalled, after, course)
        )
        ended &= outcome.stalled & ~hidden
        status = first_that_holds(
            (ended & verdict.has_run_off(course), Status.DIVERGED), (ended, Status.NO_ROOT)
        )
        return replace(state, memory=course, status=status)

    def _after_stall(self, course: Course) -> tuple[Course, Array]:
        """The next stage, and whether there is none: all have been tried at this merit."""
        newton, unguarded = course.is_in(Stage.NEWTON), ~course.is_guarded
        ended = course.is_last_chance
        descends = newton & self.solver.has_descent
        stage = jnp.where(descends, Stage.DESCENT.value, Stage.ROAM.value)
        stage = jnp.where(unguarded, Stage.NEWTON.value, stage)
        stuck = jnp.where(stage == Stage.ROAM.value, course.level, course.stuck)
        weighed = jnp.where(unguarded, jnp.inf, course.weighed)
        after = course.entering(stage)._replace(stuck=stuck, weighed=weighed)

        restarts = ended & ~course.restarted & ~verdict.has_run_off(course)
        anew = course.entering(Stage.DECADES)._replace(
            ignored=jnp.zeros_like(course.ignored), restarted=jnp.bool_(True)
        )
        return select(restarts, anew, after), ended & ~restarts

    def _bracket(self, state: QNState, system: System) -> QNState:
        """In one variable, look for a change of sign before giving up."""

        def sample(x: Array) -> bracket.Sample:
            x = state.setup.layout.round(state.feasible.project(x[None]))
            return bracket.Sample(x[0], system.residuals(x)[0])

        def is_root(at: bracket.Sample) -> Array:
            x, no = at.x[None], jnp.bool_(False)
            noise = noise_of(system.errors(x, verdict.floor(state, x, no)))
            met = (tol := state.criteria.gtol) is not None and jnp.abs(at.r) <= tol
            return met | verdict.holds(at.r[None], noise, no, stalled=True)

        budget = state.criteria.max_evals - state.nfev - 1
        x, found, spent = bracket.search(sample, is_root, state.memory.first[0], budget)
        state = states.charged(state, spent + 1)
        there = states.stepped(state, system(x[None]))
        status = jnp.where(there.done, there.status, states.success(state).value)
        return select(found, replace(there, status=status), state)

    def _propose(self, state: QNState, trial: Trial, outcome: _Outcome) -> QNState:
        course, x = state.memory, state.point.x
        afresh = course.is_guarded | outcome.stalled
        at = select(afresh, state.point._replace(output=None), trial.point._replace(output=None))
        r = conjugated(state.setup.layout, at.g)
        own = Step.full(r)
        if self.fixed_point:
            plans = course.is_guarded
        else:
            plans = course.is_guarded | ~outcome.stalled
            size = jnp.where(x == 0, state.progress.typical, jnp.abs(x))
            own = Step.full(_NUDGE * size * arbitrary(x, state.nfev))
        far, refining = course.is_in(Stage.DECADES), course.is_in(Stage.REFINE)
        plans = jnp.where(far, ~outcome.stalled, plans & ~refining)
        own = select(refining, course.step, own)
        if self.solver.shortens:
            shortens = outcome.rejected & (course.radius < jnp.inf) & course.is_in(Stage.NEWTON)
            d, gain, length, _ = course.step
            own = select(shortens, Step(d / 2, gain / 2, length / 2, jnp.bool_(True)), own)
            plans &= ~shortens

        plan = lambda: self.solver.plan(state, trial.system, at.x, r)
        course, spent = rarely(plans & ~state.done, plan, (course._replace(step=own), jnp.int32(0)))
        if self.fixed_point and isinstance(self.solver, Krylov) and state.max_step is None:
            iterate = functools.partial(self.solver.iterate, state, trial.system, at.x, r)
            course, spent = rarely(
                course.is_in(Stage.ITERATE) & ~state.done, iterate, (course, spent)
            )
        d = jnp.where(refining, 0, at.x - x) + course.step.d

        aim = decades.limited(state.feasible, at.x, course.step.d)
        length = max_norm((aim - at.x) / decades.sizes(state.feasible, at.x))
        aim, length = select(outcome.stalled, (course.first, jnp.ones_like(length)), (aim, length))
        step = course.step._replace(length=length, damped=length > 0.5)
        course = select(far, course._replace(step=step, aim=state.setup.layout.round(aim)), course)
        d = jnp.where(far, aim - x, d)
        search = state.search.aimed_at(jnp.where(jnp.all(jnp.isfinite(d)), d, 0))
        return states.charged(replace(state, memory=course, search=search), spent)


def _is_drowned(state: QNState, outcome: _Outcome) -> Array:
    """Whether the noise in some equations hides the progress of the others from the merit."""
    course = state.memory
    size = lambda v: two_norm(course.weights * v)
    halted = outcome.stalled | (~outcome.improving & jnp.all(course.ignored == 0))
    noisy = size(states.residuals(state)) <= verdict.ZERO * size(course.noise)
    return course.is_in(Stage.NEWTON) & halted & noisy

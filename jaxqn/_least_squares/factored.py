"""Levenberg-Marquardt from a stored Jacobian that is sparse or wide, and its factor.

The variables are scaled so that the columns of J have one norm, and steps are measured in those.
That suits geometry, but lets a rate with a tiny column fly onto a plateau. So a fit of curves
measures them by `Sizes`, and any other does once a trial has gone astray.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, epsilon, sqrt, stop_gradient, two_norm
from jaxqn._core.control import branch, rarely
from jaxqn._core.engine import xp
from jaxqn._core.status import Status
from jaxqn._descent.algorithm import concluded
from jaxqn._descent.assessment import Move
from jaxqn._descent.state import DescentState, Phase
from jaxqn._implicit.minimum import Stationarity
from jaxqn._implicit.regularity import Hints
from jaxqn._implicit.rule import Answer
from jaxqn._least_squares import separable, stationarity
from jaxqn._least_squares.damped_steps import Normal, Step, by_dense_factor, by_sparse_factor
from jaxqn._least_squares.damping import Damping
from jaxqn._least_squares.large import LargeLeastSquares, Region, WithProducts
from jaxqn._least_squares.sizes import COLLAPSE, FIRST_RADIUS, Sizes
from jaxqn._least_squares.stationarity import Prospect
from jaxqn._linalg import Map
from jaxqn._objectives.squares import SumOfSquares
from jaxqn._solver.state import QNState, replace
from jaxqn._sparse import Coloured, Full, Jacobian

# After a step that gains under this share of f, J has hardly changed. Its old factor then serves,
# until a step takes this many products.
_NEAR, _FEW = 0.25, 8


class Memory(NamedTuple):
    """What this fit adds to its `Region`."""

    damping: Damping
    norms: Array  # of J's columns
    sizes: Sizes
    wary: Array  # steps are measured by those
    weights: Array  # the trust region is a ball in these times x
    gain: Array  # of the last step
    f: Array
    perturbed: Array  # the last long step was
    anchor: Array  # the x of the last factor
    settled: Array  # that factor will do for the next step too

    def after(self, s: Array, shortened: Array) -> "Memory":
        """If an undamped step was taken whole, the next is first tried undamped too."""
        damped = self.damping.value > 0
        damping = self.damping._replace(length=xp.where(damped | shortened, self.damping.length, 0))
        return self._replace(sizes=self.sizes.after(s, damped), damping=damping)


@dataclasses.dataclass(frozen=True)
class FactoredLeastSquares(LargeLeastSquares):
    def name(self, state: DescentState) -> str:
        return f"Levenberg-Marquardt with {state.setup.returns.structure or 'a dense factor'}"

    def first_memory(self, x: Array, H0: Array) -> Region:
        zeros, zero, no = xp.zeros_like(x), xp.zeros((), x.dtype), xp.bool_(False)
        damping, unknown = Damping(zero, zero, zero), zero + xp.inf
        own = Memory(damping, zeros, Sizes.unknown(x), no, zeros, unknown, unknown, no, x, no)
        return super().first_memory(x, H0)._replace(own=own)

    def start(self, shared: QNState, H0: Array | None, may_level: Any) -> DescentState:
        structure = shared.setup.returns.structure
        curves = xp.asarray(may_level) & bool(structure and structure.plan.is_narrow)
        return _with(super().start(shared, H0, may_level), wary=curves)

    def conditions(self, answer: Answer) -> Stationarity:
        factor = functools.partial(_rough_inverse, answer.state, answer.objective)
        sparse = answer.objective.model.facts.structure
        return Stationarity(answer, Hints(factor=factor if sparse else None))

    def tell(self, state: DescentState, trial: WithProducts) -> tuple[DescentState, Array]:
        own, careful, no = state.memory.own, super().tell, xp.bool_(False)
        if trial.objective.is_convex or not state.setup.returns.structure:
            return careful(state, trial)
        doubted = state.is_in(Phase.DESCEND) & ~state.search.newton & (trial.f < state.point.f)
        doubted &= xp.any(xp.abs(trial.x - state.point.x) > own.sizes.now / 2)
        astray = rarely(doubted, lambda: _is_astray(state, trial), no)
        again = lambda: (self.restarted(_with(state, wary=~no), keeps_hessian=False), no)
        # A slope of NaN makes the search shorten the step tenfold.
        trial = trial._replace(g=xp.where(astray, xp.nan, trial.g))
        return branch(astray & ~own.wary, again, lambda: careful(state, trial))

    def learn(self, state: DescentState, step: Move) -> tuple[DescentState, Array]:
        after, updated = super().learn(state, step)
        return _with(after, wary=state.memory.own.wary), updated

    def propose(
        self, state: DescentState, trial: WithProducts, step: Move, updated: Array
    ) -> tuple[DescentState, Array]:
        state = concluded(state, step, minimum=trial.f == 0)
        plan = lambda: self._plan(state, trial.objective, step)
        return branch(state.done, lambda: (state, xp.bool_(False)), plan)

    def _plan(
        self, state: DescentState, fit: SumOfSquares, step: Move
    ) -> tuple[DescentState, Array]:
        region, model, scale = _linearized(state, fit)
        (x, f, *_), own = state.point, region.own
        solve = (by_dense_factor if isinstance(model.J, Full) else by_sparse_factor)(model)
        found, damping = own.damping.within(region.radius, solve, model.metric, f)
        gain, undamped = found.gain + damping.value * damping.length**2 / 2, damping.value == 0
        state, spent = _judged(replace(state, memory=region), fit, found, scale, undamped, step)

        length, perturbed = stationarity.perturbation(
            f, found.gain, region.x_rounding, own.perturbed, x.size
        )
        wanted = (found.regular | ~undamped) & (not fit.is_convex)
        d = scale * (found.z + xp.where(wanted, length, 0) * found.stray)
        if (linear := fit.model.facts.linear).any() and not linear.all():
            push = lambda v: model.push(v * region.column_norms)
            scaling, wanted = separable.scaling(
                state.point, linear & (scale > 0), push, state.feasible
            )
            d = xp.where(wanted & ~step.moved, scaling.step, d)

        settled = undamped & (found.gain < _NEAR * f) & (found.products < _FEW) & _keeps_factor(fit)
        nfev = state.nfev + xp.clip(found.products, 0, xp.maximum(model.budget, 0))
        state = replace(state, memory=region._replace(gain=gain), nfev=nfev)
        state = _with(
            state,
            damping=damping.relaxed(spent),
            gain=found.gain,
            f=f,
            perturbed=perturbed,
            settled=settled,
        )
        ended = spent & (own.damping.value == 0) & (state.criteria.gtol is None)
        return self.searching(state, d, step.stalled | ended)


def _with(state: DescentState, **changes: Any) -> DescentState:
    return replace(state, memory=state.memory._replace(own=state.memory.own._replace(**changes)))


def _linearized(state: DescentState, fit: SumOfSquares) -> tuple[Region, Normal, Array]:
    """The region at x, the model in scaled variables, and their scale."""
    (x, f, *_), region, own = state.point, state.memory, state.memory.own
    anchor, near = xp.where(own.settled, own.anchor, x), state.feasible.off_zero_bounds
    J, values, roots, norms = _stored(region, fit, near(anchor))
    region, sizes = (
        region.with_norms(norms),
        own.sizes.at(x, sqrt(2 * f), norms, fit.model.facts.linear),
    )
    weights = xp.where(own.wary, divide(1.0, sizes.now), region.column_norms)

    first = xp.where(fit.is_convex, xp.inf, xp.maximum(two_norm(weights * x), sqrt(2 * f)))
    first = xp.where(own.wary & (not fit.is_convex), FIRST_RADIUS * x.size**0.5, first)
    x_rounding = two_norm(state.setup.layout.precisions * norms * x) ** 2
    region = region._replace(
        radius=xp.where(region.radius > 0, region.radius, first),
        x_rounding=x_rounding + (0 if state.noise is None else fit.fitted_noise(f, x.size)),
        own=own._replace(norms=norms, sizes=sizes, weights=weights, anchor=anchor),
    )

    g, budget = state.gradient, state.criteria.max_evals - state.nfev - 1
    scale = xp.where(state.feasible.pressed(x, g), 0, divide(1.0, region.column_norms))
    J, e = (
        J.scaled(roots, scale),
        divide(region.weights(values)[0] * values.r, roots).astype(x.dtype),
    )
    push, pull = J.times, J.combination
    if isinstance(J, Coloured) and fit.has_products:
        forward, (back, _) = fit.push(near(x)), fit.pull(near(x))
        push = lambda v: roots * forward(scale * v).astype(x.dtype)
        pull = lambda u: xp.where(scale > 0, scale * back((roots * u).astype(values.r.dtype)), 0)
    return region, Normal(J, e, scale * g, scale > 0, push, pull, budget, scale * weights), scale


def _judged(
    state: DescentState, fit: SumOfSquares, found: Step, scale: Array, undamped: Array, step: Move
) -> tuple[DescentState, Array]:
    """The state that has ended if J proves a minimum, and whether its step is spent."""
    (x, f, *_), own, x_rounding = state.point, state.memory.own, state.memory.x_rounding
    free = ~(state.feasible.pressed(x, state.gradient) | state.fixed.entries(state.setup.layout))
    regular = found.converged & (fit.is_convex | (found.regular & xp.all(~free | (own.norms > 0))))
    still = xp.all(xp.abs(scale * found.z) <= epsilon(x) * xp.abs(x))
    prospect = Prospect(f, found.gain, own.gain, x_rounding, still, regular)
    perturbed = own.perturbed & ~stationarity.is_blocked(state.feasible, x, f, free, own.norms)
    minimum = prospect.proves_minimum(perturbed | fit.is_convex | (not state.check))
    minimum |= stationarity.is_rounding(f, xp.where(step.stalled, 0, own.f), x_rounding)
    minimum &= undamped & (state.criteria.gtol is None)
    if state.check and state.monitor:
        minimum &= ~state.monitor.is_suspect(state.point, state.progress)
        state = replace(state, check=state.check.vouched_for(undamped & found.converged))
    status = xp.where(minimum, Status.CONVERGED.value, state.status)
    return replace(state, status=status), prospect.is_spent


def _is_astray(state: DescentState, trial: WithProducts) -> Array:
    """A column may well vanish at a bound, as the rate of a decay does when its size is 0."""
    *_, norms = _stored(state.memory, trial.objective, state.feasible.off_zero_bounds(trial.x))
    lands = xp.any((state.feasible.active(trial.x) != 0) & (trial.x != state.point.x))
    return xp.any(norms < COLLAPSE * state.memory.own.norms) & ~lands


def _keeps_factor(fit: SumOfSquares) -> bool:
    """The factor of an earlier J costs nothing if the host still holds it."""
    structure, plain = fit.model.facts.structure, not fit.loss.is_robust
    return bool(structure and structure.plan.remembers and plain and fit.has_products)


def _stored(region: Region, fit: SumOfSquares, x: Array) -> tuple[Jacobian, Any, Array, Array]:
    """J and the values at x, the roots of the rows' weights, and the weighted columns' norms."""
    J, values = fit.stored(x)
    roots = xp.sqrt(region.weights(values)[1] * xp.ones_like(values.r)).astype(region.radius.dtype)
    return J, values, roots, J.scaled(roots, xp.ones_like(x)).column_norms()


def _rough_inverse(state: DescentState, fit: SumOfSquares) -> Map:
    """Of the Hessian in the free variables, from the factor of its part JᵀJ."""
    (x, _, g, _), (region, fit) = state.point, stop_gradient((state.memory, fit))
    J, _, roots, norms = _stored(region, fit, state.feasible.off_zero_bounds(x))
    assert isinstance(J, Coloured)
    scale = xp.where(state.feasible.binding(x, g) | ~(norms < xp.inf), 0, divide(1.0, norms))
    solve = J.scaled(roots, scale).normal(xp.where(scale > 0, J.ridge, xp.ones_like(x)))
    return lambda b: scale * solve(scale * b)

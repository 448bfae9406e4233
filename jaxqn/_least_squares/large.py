"""A fit too large for its Jacobian: Gauss-Newton steps by conjugate gradients on products with J.

The variables are scaled so that the columns of J have one norm. That preconditions the solve, and
gives the trust region its shape. A step that fails is shortened along its line.
"""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, sqrt, two_norm
from jaxqn._core.control import branch, rarely
from jaxqn._core.engine import xp
from jaxqn._descent.algorithm import LineSearchAlgorithm, concluded
from jaxqn._descent.assessment import Move
from jaxqn._descent.search import Search
from jaxqn._descent.state import DescentState, Phase
from jaxqn._least_squares import stationarity
from jaxqn._linalg.conjugate_gradients import steihaug
from jaxqn._linalg.sampling import sampled_norms
from jaxqn._linalg.trust_region import GOOD, POOR, next_radius
from jaxqn._objectives.squares import SumOfSquares
from jaxqn._solver.state import replace

# This many products estimate the norm of each column to about an eighth. They are taken again once
# the steps have taken twice as many.
_SAMPLES = 32

# The share of the scaled gradient that a step may leave in the linear model. It shrinks while the
# model predicts well. Below the second figure the steps get no fewer.
_LOOSEST, _TIGHTEST = 0.1, 1e-3

# Of conjugate gradients for one step. A solve that ends here still lowers f.
_MOST_ITERATIONS = 5000

# The least `caution`. At 0, an outlier under Huber's loss would have no weight.
_LEAST_CAUTION = 1e-3


class WithProducts(NamedTuple):
    """A `Point`, with the objective for its products."""

    x: Array
    f: Array
    g: Array
    output: Any
    objective: SumOfSquares


class Region(NamedTuple):
    column_norms: Array
    age: Array  # products since those were estimated
    radius: Array
    gain: Array  # what the last step should take off f
    forcing: Array
    caution: Array  # 1 gives a robust loss the weights of its gradient, and 0 those of its Hessian
    x_rounding: Array  # the square of what rounding x does to r
    own: Any = None  # what a factored fit adds

    def after(self, step: Move, search: Search) -> "Region":
        """With the radius, forcing term and `caution` adapted to actual over predicted decrease."""
        quality = divide(step.decrease, self.gain)
        shortened = search.bracket.trials > 0
        own = self.own and self.own.after(step.pair.s, shortened)
        length = two_norm((own.weights if own else self.column_norms) * step.pair.s)
        # The model cannot be blamed for a step that a bound cut short, or that rounding hides.
        tested = (search.bracket.alpha >= 1) & (self.gain > self.x_rounding)
        judged = xp.where(tested, quality, xp.maximum(quality, POOR))
        radius = next_radius(self.radius, length, judged, shortened)
        if own:  # damping is slow to undo, so one poor step must not bring it on
            radius = xp.where(shortened, radius, xp.maximum(radius, self.radius / 2))
        trusted = (quality > GOOD) & ~shortened
        forcing = xp.clip(self.forcing * xp.where(trusted, 0.1, 10), _TIGHTEST, _LOOSEST)
        caution = xp.clip(self.caution * xp.where(trusted, 0.25, 16), _LEAST_CAUTION, 1)
        return self._replace(radius=radius, forcing=forcing, caution=caution, own=own)

    def weights(self, values: Any) -> tuple[Any, Any]:
        """Those of the rows in the gradient, and in the model's Hessian."""
        slope, curvature = values.weights or (1.0, 1.0)
        weights = xp.maximum(curvature, 0)
        return slope, weights + self.caution * (slope - weights)

    def with_norms(self, norms: Array) -> "Region":
        """Norms fall by half at most, or a variable whose column shrinks would take huge steps."""
        norms = xp.maximum(xp.where(norms < xp.inf, norms, 0), self.column_norms / 2)
        return self._replace(column_norms=norms, age=xp.int32(0))


@dataclasses.dataclass(frozen=True)
class LargeLeastSquares(LineSearchAlgorithm):
    def name(self, state: DescentState) -> str:
        return "Gauss-Newton with conjugate gradients"

    def first_memory(self, x: Array, H0: Array) -> Region:
        zero, stale = xp.zeros((), x.dtype), xp.int32(2 * _SAMPLES)
        rest = zero + _LOOSEST, zero + 1, zero
        return Region(xp.zeros_like(x), stale, zero, zero, *rest)

    def inverse_hessian(self, state: DescentState, v: Array) -> Array:
        return divide(v, state.memory.column_norms**2)

    def evaluate(self, state: DescentState, objective: SumOfSquares, x: Array) -> WithProducts:
        return WithProducts(*objective(x), objective)

    def known_noise(self, state: DescentState) -> Array:
        return stationarity.value_rounding(state.point.f, state.memory.x_rounding)

    def learn(self, state: DescentState, step: Move) -> tuple[DescentState, Array]:
        judged = lambda: state.memory.after(step, state.search)
        region = branch(step.reliable & ~state.search.newton, judged, lambda: state.memory)
        afresh = lambda: self.first_memory(state.point.x, state.point.f)
        region = branch(state.is_in(Phase.START), afresh, lambda: region)
        return replace(state, memory=region), step.reliable

    def propose(
        self, state: DescentState, trial: WithProducts, step: Move, updated: Array
    ) -> tuple[DescentState, Array]:
        state = concluded(state, step, minimum=trial.f == 0)
        hidden = xp.bool_(False)
        if (check := state.check) and state.criteria.gtol is None:
            # After a step that rounding hides in f, the check can take the last one itself.
            noise = xp.maximum(self.known_noise(state), stationarity.least_gain(trial.f))
            hidden = (state.memory.gain <= noise) & step.moved & (check.passed | ~check.made)
        plan = lambda: self._plan(state, trial.objective, step)
        return branch(state.done | hidden, lambda: (state, ~state.done), plan)

    def _plan(
        self, state: DescentState, objective: SumOfSquares, step: Move
    ) -> tuple[DescentState, Array]:
        region, (x, f, *_), g = state.memory, state.point, state.gradient
        near = state.feasible.off_zero_bounds(x)
        push, (pull, values) = objective.push(near), objective.pull(near)
        slope, weights = region.weights(values)

        due = region.age >= 2 * _SAMPLES
        sampled = lambda: sampled_norms(lambda u: pull(slope**0.5 * u), values.r, x, _SAMPLES)
        region = rarely(due, lambda: region.with_norms(sampled()), region)
        norms, nfev = region.column_norms, state.nfev + xp.where(due, _SAMPLES, 0)
        scale = xp.where(state.feasible.binding(x, g), 0, divide(1.0, norms))
        first = xp.maximum(two_norm(norms * x), sqrt(2 * f))
        radius = xp.where(region.radius > 0, region.radius, first)

        normal = lambda v: scale * pull((weights * push(scale * v)).astype(values.r.dtype))
        budget = state.criteria.max_evals - 1
        most = xp.clip(budget - nfev, 1, _MOST_ITERATIONS)
        found = steihaug(normal, scale * g, radius, region.forcing, most)
        x_rounding = two_norm(state.setup.layout.precisions * norms * x) ** 2
        age = region.age + found.products + 1
        region = region._replace(age=age, radius=radius, gain=found.gain, x_rounding=x_rounding)
        nfev = xp.maximum(xp.minimum(nfev + found.products, budget), state.nfev)
        state = replace(state, memory=region, nfev=nfev)

        no_gain = found.converged & (found.gain <= stationarity.least_gain(f))
        stalled = step.stalled | (no_gain & (state.criteria.gtol is None))
        return self.searching(state, scale * found.z, stalled)

    def searching(
        self, state: DescentState, d: Array, stalled: Array
    ) -> tuple[DescentState, Array]:
        """Along the step d, and whether it has stalled."""
        x, f, *_ = state.point
        direction = state.direction(state.feasible.inward(x, d))
        search = self.search_along(state, direction, xp.ones_like(f), xp.bool_(False))
        descends = (direction.slope < 0) & (direction.slope > -xp.inf)
        return replace(state, search=search), stalled | ~descends

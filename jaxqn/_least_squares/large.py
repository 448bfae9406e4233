"""A fit too large for its Jacobian: Gauss-Newton steps by conjugate gradients on products with J.

The variables are scaled so that the columns of J have one norm. That preconditions the solve, and
gives the trust region its shape. A step that fails is shortened along its line. If the fit proves
stiff and JᵀJ has a narrow band, as for a smoother, its factor preconditions the solve too.
"""

import dataclasses
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import divide, sqrt, two_norm
from jaxqn._core.lockstep import branch, rarely
from jaxqn._hessian import Map, band
from jaxqn._hessian.steihaug import GOOD, POOR, Truncated, steihaug
from jaxqn._least_squares import stationarity
from jaxqn._least_squares.residuals import SumOfSquares
from jaxqn._solver.assessment import Step
from jaxqn._solver.line_stepper import LineStepper, concluded, gradient, survey
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.products import pulling, pushing, row_norms
from jaxqn._solver.search import Search
from jaxqn._solver.state import Phase, QNState, Teller

# This many products estimate the norm of each column to about an eighth. They are taken again once
# the steps have taken twice as many.
_SAMPLES = 32

# The share of the scaled gradient that a step may leave in the linear model. It shrinks while the
# model predicts well. Below the second figure the steps get no fewer.
_LOOSEST, _TIGHTEST = 0.1, 1e-3

# Of conjugate gradients for one step. A solve that ends here still lowers f.
_MOST_ITERATIONS = 5000

# A step that takes this many products shows a stiff fit, and so does a check that fails.
_STIFF = 200

# The least `caution`. At 0, an outlier under Huber's loss would have no weight.
_LEAST_CAUTION = 1e-3


class Trial(NamedTuple):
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
    stiff: Array
    banded: Array  # JᵀJ has a narrow band, or has not been probed for one

    def after(self, step: Step, search: Search) -> "Region":
        """With the radius, forcing term and `caution` adapted to actual over predicted decrease."""
        quality = divide(step.decrease, self.gain)
        length, shortened = two_norm(self.column_norms * step.pair.s), search.bracket.trials > 0
        poor = (quality < POOR) & (search.bracket.alpha >= 1) & (self.gain > self.x_rounding)
        radius = jnp.where(quality > GOOD, jnp.maximum(self.radius, 3 * length), self.radius)
        radius = jnp.where(shortened, 1.5 * length, jnp.where(poor, length / 2, radius))
        trusted = (quality > GOOD) & ~shortened
        forcing = jnp.clip(self.forcing * jnp.where(trusted, 0.1, 10), _TIGHTEST, _LOOSEST)
        caution = jnp.clip(self.caution * jnp.where(trusted, 0.25, 16), _LEAST_CAUTION, 1)
        return self._replace(radius=radius, forcing=forcing, caution=caution)

    def with_norms(self, norms: Array) -> "Region":
        """Norms fall by half at most, or a variable whose column shrinks would take huge steps."""
        norms = jnp.maximum(jnp.where(norms < jnp.inf, norms, 0), self.column_norms / 2)
        return self._replace(column_norms=norms, age=jnp.int32(0))


@dataclasses.dataclass(frozen=True)
class LargeLeastSquares(LineStepper):
    may_crawl: ClassVar[bool] = False
    preconditions: ClassVar[bool] = False

    @property
    def method(self) -> "LargeLeastSquares":
        return self

    @property
    def parts(self) -> tuple[Teller, ...]:
        return ()  # `tell` takes products with J, so no host can drive it

    def name(self, state: QNState) -> str:
        return "Gauss-Newton with conjugate gradients"

    def start(self, x: Array, H0: Array) -> Region:
        zero, stale = jnp.zeros((), x.dtype), jnp.int32(2 * _SAMPLES)
        rest = zero + _LOOSEST, zero + 1, zero, jnp.bool_(False), jnp.bool_(True)
        return Region(jnp.zeros_like(x), stale, zero, zero, *rest)

    def apply(self, memory: Region, v: Array) -> Array:
        return divide(v, memory.column_norms**2)

    def sample(self, objective: Objective, site: Array) -> Point:
        return objective(site)

    def evaluate(self, state: QNState, objective: Objective, x: Array) -> Trial:
        return Trial(*objective(x), cast(SumOfSquares, objective))

    def known_noise(self, state: QNState) -> Array:
        return stationarity.value_rounding(state.point.f, state.memory.x_rounding)

    def learn(self, state: QNState, step: Step) -> tuple[QNState, Array]:
        judged = lambda: state.memory.after(step, state.search)
        region = branch(step.reliable & ~state.search.newton, judged, lambda: state.memory)
        afresh = lambda: self.start(state.point.x, state.point.f)
        region = branch(state.is_in(Phase.START), afresh, lambda: region)
        return replace(state, memory=region), step.reliable

    def propose(
        self, state: QNState, trial: Trial, step: Step, updated: Array
    ) -> tuple[QNState, Array]:
        state = concluded(state, step, minimum=trial.f == 0)
        hidden = jnp.bool_(False)
        if (check := state.check) and state.criteria.gtol is None:
            # After a step that rounding hides in f, the check can take the last one itself.
            noise = jnp.maximum(self.known_noise(state), stationarity.least_gain(trial.f))
            hidden = (state.memory.gain <= noise) & step.moved & (check.passed | ~check.made)
        plan = lambda: self._plan(state, trial.objective, step)
        return branch(state.done | hidden, lambda: (state, ~state.done), plan)

    def _plan(self, state: QNState, objective: SumOfSquares, step: Step) -> tuple[QNState, Array]:
        region, (x, f, *_), g = state.memory, state.point, gradient(state)
        site = state.feasible.off_zero_bounds(x)
        residuals = lambda x: objective.values_at(x).r
        push, pull = (side(residuals, site, objective.guard) for side in (pushing, pulling))
        values = objective.values_at(site)
        slope, curvature = values.weights or (1.0, 1.0)
        weights = jnp.maximum(curvature, 0)
        weights += region.caution * (slope - weights)

        due = region.age >= 2 * _SAMPLES
        sampled = lambda: row_norms(lambda u: pull(slope**0.5 * u), values.r, _SAMPLES)
        region = rarely(due, lambda: region.with_norms(sampled()), region)
        norms, nfev = region.column_norms, state.nfev + jnp.where(due, _SAMPLES, 0)
        scale = jnp.where(state.feasible.binding(x, g), 0, divide(1.0, norms))
        first = jnp.maximum(two_norm(norms * x), sqrt(2 * f))
        radius = jnp.where(region.radius > 0, region.radius, first)

        normal = lambda v: scale * pull((weights * push(scale * v)).astype(values.r.dtype))
        budget = state.criteria.max_evals - 1
        most = jnp.clip(budget - nfev, 1, _MOST_ITERATIONS)
        if state.setup.layout.intact:  # a factor would gather a sharded x
            found = steihaug(normal, scale * g, radius, region.forcing, most)
        else:
            doubted = state.check is not None and state.check.made & ~state.check.passed
            region = region._replace(stiff=region.stiff | doubted)
            found, region = _solve(normal, scale * g, radius, region, most)
        if state.check:
            factored = region.stiff & region.banded & found.solved
            state = replace(state, check=state.check.vouched_for(factored))
        x_rounding = two_norm(state.setup.layout.precisions * norms * x) ** 2
        age = region.age + found.products + 1
        region = region._replace(age=age, radius=radius, gain=found.gain, x_rounding=x_rounding)
        nfev = jnp.maximum(jnp.minimum(nfev + found.products, budget), state.nfev)
        state = replace(state, memory=region, nfev=nfev)

        direction = survey(state, state.feasible.direction(x, g, lambda _: scale * found.d))
        search = self.search_along(state, direction, jnp.ones_like(f), jnp.bool_(False))
        descends = (direction.slope < 0) & (direction.slope > -jnp.inf)
        no_gain = found.solved & (found.gain <= stationarity.least_gain(f))
        stalled = step.stalled | ~descends | (no_gain & (state.criteria.gtol is None))
        return replace(state, search=search), stalled


def _solve(
    A: Map, g: Array, radius: Array, region: Region, most: Array
) -> tuple[Truncated, Region]:
    """The step, and the region with what that has shown of A."""
    probed, blank = region.stiff & region.banded, (band.Band.blank(g), jnp.bool_(False))
    L, factored = rarely(probed, lambda: band.Band.of(A, g), blank)
    down = lambda v: rarely(factored, lambda: L.solve(v), v)
    up = lambda v: rarely(factored, lambda: L.solve_transposed(v), v)
    # The radius has no meaning in the factor's variables, so the whole step is cut to it.
    reach = jnp.where(factored, jnp.inf, radius)
    forcing = jnp.where(factored, _TIGHTEST, region.forcing)
    most = jnp.where(region.stiff, most, jnp.minimum(most, _STIFF))
    found = steihaug(lambda v: down(A(up(v))), down(g), reach, forcing, most)
    d = up(found.d)
    share = jnp.where(factored, jnp.minimum(divide(radius, two_norm(d)), 1), 1)
    step = found._replace(
        d=share * d,
        gain=share * (2 - share) * found.gain,
        solved=found.solved & (share == 1),
        products=found.products + jnp.where(probed, band.PRODUCTS, 0),
    )
    banded = jnp.where(probed, factored, region.banded)
    return step, region._replace(stiff=region.stiff | (found.products >= _STIFF), banded=banded)

"""The line-search strategy: trials x + αd. Only this file of the solver knows of α."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import barrier, divide, dot, sqrt, two_norm
from jaxqn._line_search import Bracket, Line, LineSearch, Sample
from jaxqn._solver import gauss_newton, rounding
from jaxqn._solver.stall import StepInfo
from jaxqn._solver.state import QNState
from jaxqn._solver.strategy import Outcome, SearchDirection

# Over negative curvature H learns nothing, so the next step starts this much longer.
_STRETCH = 4.0

# An α of up to this many times the least only shuffles the last bits of x.
_LAST_BITS = 8


class LineSearchState(NamedTuple):
    d: Array
    max_relative_change: Array  # in x, at α = 1
    line: Line
    bracket: Bracket

    @property
    def noise(self) -> Array:
        return self.line.noise

    @property
    def accepted(self) -> Array:
        return self.bracket.accepted

    @property
    def failed(self) -> Array:
        return self.bracket.failed


@dataclasses.dataclass(frozen=True)
class LineStrategy:
    """A `Strategy` that runs `line_search` along each direction."""

    line_search: LineSearch
    stretches: bool = True  # a trust region sets the length itself

    def at_point(self, x: Array) -> LineSearchState:
        return self.accept(self.probe(jnp.zeros_like(x)))

    def probe(self, s: Array) -> LineSearchState:
        zero = jnp.zeros((), s.dtype)
        line = Line(zero - 1, zero, zero, zero + 1)
        return LineSearchState(s, zero, line, Bracket.start(line, zero + 1))

    def begin(self, state: QNState, direction: SearchDirection, last: StepInfo) -> LineSearchState:
        (x, f, g, *_), eps, convergence = state.point, state.setup.eps, state.convergence
        d, slope, relative, min_alpha = direction

        alpha = _first_trial(state, last, d, slope, relative)
        concave = self.stretches & last.pair_is_reliable & (last.pair.sy <= 0)
        stretched = divide(_STRETCH * last.relative_length, relative)
        alpha = jnp.where(concave, jnp.maximum(alpha, stretched), alpha)
        alpha = jnp.where(state.phase.newton, 1, alpha)

        feasible_d, alpha, max_alpha = state.feasible.feasible_step(x, g, d, alpha)
        if feasible_d is not d:
            d, slope, relative, min_alpha = rounding.survey(x, g, feasible_d, convergence.typical)
        # The least step rests on a guess at the units of x, which a failed check puts in doubt.
        guessing = state.nit == 0
        if state.check:
            guessing |= state.phase.newton & ~state.check.passed
        min_alpha = jnp.where(guessing, 0, min_alpha)
        alpha = barrier(jnp.maximum(alpha, 2 * min_alpha))
        known = gauss_newton.value_noise(state)
        noise = rounding.line_noise(f, convergence, -slope * alpha, alpha * relative, eps, known)
        if check := state.check:
            noise = jnp.maximum(noise, 2 * check.noise(f))
            # At a saddle the slope is 0, and only the curvature promises a decrease.
            escaping = state.phase.newton & check.model.negative
            slope = jnp.where(escaping, jnp.minimum(slope, -check.tolerance), slope)
        max_alpha = jnp.minimum(max_alpha, divide(rounding.far(eps), relative))
        line = Line(slope, noise, min_alpha, max_alpha)
        return LineSearchState(d, relative, line, Bracket.start(line, alpha))

    def trial(self, search: LineSearchState, x: Array) -> Array:
        return x + search.bracket.alpha * search.d

    def judge(
        self, search: LineSearchState, change: Array, slope: Array, probing: Array
    ) -> LineSearchState:
        sample = Sample(search.bracket.alpha, change, slope)
        bracket = self.line_search.advance(search.line, search.bracket, sample)
        accepted, failed = bracket.accepted & ~probing, bracket.failed & ~probing
        return search._replace(bracket=bracket._replace(accepted=accepted, failed=failed))

    def accept(self, search: LineSearchState) -> LineSearchState:
        return search._replace(bracket=search.bracket._replace(accepted=jnp.bool_(True)))

    def with_gradient(self, search: LineSearchState, g: Array) -> LineSearchState:
        line = search.line._replace(slope=dot(g, search.d))
        bracket = Bracket.start(line, search.bracket.alpha)._replace(failed=~(line.slope < 0))
        return search._replace(line=line, bracket=bracket)

    def outcome(self, search: LineSearchState, slope: Array) -> Outcome:
        line, relative = search.line, search.max_relative_change
        alpha = jnp.where(search.accepted & ~search.failed, search.bracket.alpha, 0)
        return Outcome(
            alpha=alpha,
            relative_length=alpha * relative,
            estimated_decrease=-alpha * (line.slope + jnp.where(search.accepted, slope, 0)) / 2,
            last_bits=alpha <= _LAST_BITS * line.min_alpha,
            last_digits=alpha <= 100 * line.min_alpha,
            roughness=search.bracket.hi.change,
            retried=search.bracket.trials > 0,
        )


def _first_trial(state: QNState, last: StepInfo, d: Array, slope: Array, relative: Array) -> Array:
    restarting, same_decrease = state.phase.restarting, divide(2 * last.decrease, -slope)
    match state.setup.method.first_trial:
        case "unit":
            alpha = jnp.ones_like(slope)
        case "decrease":
            alpha = same_decrease
        case "capped":
            alpha = jnp.minimum(1, 1.01 * same_decrease)  # 1.01, so that it settles on 1
        case "length":
            alpha = divide(sqrt(last.pair.ss), two_norm(d))
    alpha = jnp.where(restarting, same_decrease, alpha)

    # With no step to go by, move a unit length or until a variable has changed by its own size,
    # whichever is further; but no further than would take a parabola to f = 0.
    unit = jnp.maximum(1, divide(1.0, relative))
    to_zero = divide(2 * jnp.abs(state.point.f), -slope)
    blind = jnp.where(restarting, jnp.where(to_zero > 0, jnp.minimum(unit, to_zero), unit), 1)
    return jnp.where(last.moved & (alpha > 0), alpha, blind)

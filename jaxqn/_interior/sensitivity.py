"""What follows from the answer, by the factor of its KKT matrix: derivatives and the covariance."""

import dataclasses
from typing import cast

from jax import Array

from jaxqn._constrained import covariance as dense
from jaxqn._constrained.conditions import KKTConditions
from jaxqn._constrained.kkt import ActiveSet, moving
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, max_norm, norm, stop_gradient
from jaxqn._core.control import rarely
from jaxqn._core.engine import xp
from jaxqn._core.status import succeeded
from jaxqn._implicit.covariance import Errors, Estimate, Scale, completed
from jaxqn._interior import hessian
from jaxqn._interior.state import InteriorState
from jaxqn._interior.system import System
from jaxqn._linalg import Map, gmres, iteration_budget
from jaxqn._objectives.constrained import Constrained
from jaxqn._objectives.rows import Duals
from jaxqn._objectives.squares import SumOfSquares
from jaxqn._solver.algorithm import Request
from jaxqn._solver.state import replace

# Each round of refinement squares the error of a solve, which begins at about √eps.
_ROUNDS = 2

# Passes of the power method. The weakest direction needs few, if it is weak enough to matter.
_PASSES = 3

# A variable that the rows determine has a scaled variance of rounding's size: under so many eps.
_DETERMINED = 1e3


@dataclasses.dataclass
class FactoredConditions(KKTConditions):
    """Their w has λ where the system of a step has −λ."""

    def stored(self) -> tuple[Map, Map] | None:
        K = self.answer.state.K
        if not K.structure.hessian:
            return None
        signs = xp.append(xp.ones_like(self.x), -xp.ones_like(self.answer.multipliers))
        norms = lambda scale: xp.hypot(K.diagonal * scale, K.largest(scale))
        return lambda w: signs * K.times(signs * w), norms

    def solver(self, active: ActiveSet, K: Map) -> Map:
        state, options = self.answer.state, self.answer.options
        if options.direct:
            return super().solver(active, K)
        system = System.of(state, xp.zeros_like(active.scale), active.free)
        rtol, scale = options.rtol or state.setup.eps**0.8, system.signs * system.scale
        if state.K.structure.hessian:
            return lambda b: system.signs * system.solve(system.signs * b, rtol)
        M = lambda r: scale * system.rough(r[:, None])[:, 0]
        budget = options.max_iter or iteration_budget(scale.size)
        scaled = lambda b: xp.where(active.free, scale * b, 0)
        return lambda b: M(gmres.solve(lambda r: scaled(K(M(r))), scaled(b), rtol, budget))


def inverse_hessian(state: InteriorState, v: Array) -> Array:
    """Along the rows that bind."""
    system = System.of(state, xp.zeros_like(state.iterate.v), _free(state))
    return system.solve(xp.pad(v, (0, state.rows.c.size)), state.setup.eps**0.5)[: v.size]


def covariance(state: InteriorState, problem: Constrained, request: Request) -> Errors:
    """The block of K⁻¹ that belongs to x. If K is nearly singular, it takes dense algebra."""
    state, problem = stop_gradient((state, problem))
    slowly = lambda: dense.of(state, problem, request)
    if not state.K.structure.hessian or request.sandwich or (state.loss and state.loss.is_robust):
        return slowly()
    n, eps, used, fit = state.n, state.setup.eps, _free(state), None
    own = state
    if state.loss:  # with JᵀJ for W
        none = state.iterate._replace(multipliers=xp.zeros_like(state.iterate.multipliers))
        own = replace(state, iterate=none, exact=xp.bool_(False))
        own = replace(own, K=hessian.matrix(own, problem))
    system = System.of(own, xp.zeros_like(state.iterate.v), used)
    sides = (
        xp.eye(used.size, n, dtype=state.point.x.dtype) * used[:n].astype(state.point.x.dtype)[None]
    )
    Z = system.rough(sides)
    for _ in range(_ROUNDS):
        Z = Z + system.rough(sides - system.K.times_columns(Z))
    scale, inverse = system.scale[:n], Z[:n]
    varies = used[:n] & (xp.diagonal(inverse) > _DETERMINED * eps)
    if state.loss:
        x = state.feasible.off_zero_bounds(state.point.x)
        scatter = cast(SumOfSquares, problem.plain).at_answer(x, False)[1].plain(request.counted)
        rank = xp.sum(xp.where(system.scale > 0, system.signs, 0))
        fit = Scale.of(scatter, state.point.f, rank, request.absolute)
    zeros = xp.zeros_like(scale)
    estimate = Estimate(varies, inverse, zeros, zeros[0], fit, None, scale)
    resolved = system.is_minimum & _is_resolved(system)
    again = lambda: slowly()._replace(root=None)
    return rarely(~resolved & succeeded(state.status), again, completed(state, estimate))


def _is_resolved(system: System) -> Array:
    """Whether the factor recovers its weakest direction to a few digits."""
    v, solve = arbitrary(system.scale, 0), lambda b: system.rough(b[:, None])[:, 0]
    for _ in range(_PASSES):
        v = divide(w := solve(v), norm(w))
    return max_norm(solve(system.K.times(v)) - v) <= 0.03 * max_norm(v)


def _free(state: InteriorState) -> Array:
    """The variables that no bound holds, and the rows that bind."""
    rows, multipliers, _ = cast(Duals, state.duals)
    x, r, n = state.point.x, state.residuals, state.n
    pressed = (r.are_pressed(state.limits) & (xp.abs(r.pushes) > r.slack))[:n]
    inside = moving(state) & ~(pressed & (state.feasible.nearer_side(x) != 0))
    return xp.append(
        inside & (state.feasible.active(x) == 0), (multipliers != 0) | (rows.lower == rows.upper)
    )

"""The Hessian W of the Lagrangian: stored by its colours, or if it is dense, in products."""

from collections.abc import Callable
from typing import Any, cast

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, finite, max_norm
from jaxqn._core.control import at_once, branch
from jaxqn._core.engine import xp
from jaxqn._interior.state import InteriorState
from jaxqn._linalg import Map
from jaxqn._objectives.constrained import Constrained
from jaxqn._objectives.model import Model
from jaxqn._objectives.squares import SumOfSquares
from jaxqn._sparse import Lagrangian, Symmetric

# Products that estimate the sizes of a dense W's rows, to within a factor of about 2.
_SAMPLES = 4


def products(state: InteriorState, problem: Constrained) -> Map:
    """Of W with the rows of a matrix. Restoration has no f."""
    multipliers = state.iterate.multipliers

    def times(rows: Array) -> Array:
        of_f = branch(
            state.restoring, lambda: xp.zeros_like(rows), lambda: _of_f(state, problem, rows)
        )
        return finite(of_f - _curvature(state, problem.model, multipliers, rows))

    return times


def matrix(state: InteriorState, problem: Constrained) -> Symmetric:
    """K at the iterate."""
    x, structure, model = state.point.x, cast(Lagrangian, state.K.structure), problem.model
    A: Any = model.coloured(x) if model.facts.structure else model.derivative(x)[0].T
    if structure.hessian:
        return structure.matrix(A, *structure.parts_of_hessian(products(state, problem), x))
    # Each iterate takes a round of Ruiz's equilibration, since the units are only a guess.
    last, force = state.K.diagonal[: x.size], state.scales.force
    units = xp.where(last * force > 0, xp.sqrt(divide(force, last)), state.scales.units[: x.size])
    return structure.matrix(A, row_sizes(state, problem, units) / units, x[:0])


def row_sizes(state: InteriorState, problem: Constrained, lengths: Array) -> Array:
    """Of W with its columns multiplied by these lengths."""
    moves = xp.stack([lengths * arbitrary(lengths, k) for k in range(_SAMPLES)])
    return xp.mean(xp.abs(products(state, problem)(moves)), axis=0)


def _of_f(state: InteriorState, problem: Constrained, rows: Array) -> Array:
    """For a fit that is JᵀJ, until it is to be `exact`."""
    x, fit = state.point.x, getattr(problem.plain, "smooth", problem.plain)  # without any l1
    if not isinstance(fit, SumOfSquares):
        return _curvature(state, fit.model, None, rows)
    push, (pull, values) = fit.push(x), fit.pull(x)
    weights = xp.where(state.exact, *values.weights[::-1]) if values.weights else 1
    squares = at_once(lambda v: pull(weights * push(v)), rows)
    rest = lambda: squares + _curvature(state, fit.model, fit.forces(values), rows)
    return branch(state.exact, rest, lambda: squares)


def _curvature(state: InteriorState, model: Model, weights: Array | None, rows: Array) -> Array:
    if model.has_second:
        return model.curvature(state.point.x, weights, rows).astype(rows.dtype)
    gradient = lambda x: model.derivative(x)[0] if weights is None else model.pull(x)[0](weights)
    return at_once(lambda v: _difference(state, gradient, v), rows)


def _difference(state: InteriorState, gradient: Callable, v: Array) -> Array:
    """A central one, about a point that is far enough inside the bounds."""
    x, (lower, upper), eps = (
        state.point.x,
        (a[: state.n] for a in state.limits[:2]),
        state.setup.eps,
    )
    v = xp.where(lower < upper, v, 0)
    longest = eps ** (1 / 3) * state.scales.units[: x.size] + eps ** (2 / 3) * xp.abs(x)
    h = divide(1.0, max_norm(divide(v, xp.minimum(longest, (upper - lower) / 2))))
    middle = xp.clip(x, lower + h * xp.abs(v), upper - h * xp.abs(v))
    ends = (gradient(state.feasible.project(middle + side * h * v)) for side in (1, -1))
    return divide(next(ends) - next(ends), 2 * h).astype(v.dtype)

"""The covariance of the answer, from the Hessian or from the Jacobian of the residuals.

Variables that are fixed or at a bound get 0. One that the data do not determine gets an infinite
variance, and the others get what they would have if it were left out of the model.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import (
    barrier,
    diagonal,
    divide,
    matmul,
    max_norm,
    rsqrt,
    stop_gradient,
    two_norm,
)
from jaxqn._core.control import at_once, rarely
from jaxqn._core.engine import xp
from jaxqn._core.status import succeeded
from jaxqn._implicit import regularity, sparse_inverse
from jaxqn._linalg import Spectrum, weak_curvature
from jaxqn._objectives.model import Model
from jaxqn._objectives.objective import Objective
from jaxqn._objectives.scatter import Sandwich, Scatter
from jaxqn._objectives.squares import SumOfSquares
from jaxqn._solver.algorithm import Request
from jaxqn._solver.state import QNState
from jaxqn._sparse import Coloured
from jaxqn._tracing.modes import NoDerivative

NO_SECOND = (
    "covariance=True needs the second derivative of fun, which JAX cannot take ({}). Give fun's "
    "gradient a rule with jax.custom_jvp. For a sum of squares, least_squares needs none."
)

# Rounding leaves a singular value of this many eps where there is none, and more in a long sum.
_ROUNDINGS = 8.0

# However uncertain the weak directions are, a variable with this share in them is undetermined.
_PLAIN_SHARE = 1e-2

# A sum of squares gives products that are far more accurate than its matrix. These recover that.
_CORRECTIONS = 2

# A variable is undetermined if weak directions would add this share to its variance.
_HIDDEN = 0.05
# One differenced column with a larger error must not make every variable pass for undetermined.
_ROUGHEST = 1e-4


class Scale(NamedTuple):
    variance: Array  # s², of one residual
    dof: Array  # the degrees of freedom
    absolute: Array  # the variance is known

    @classmethod
    def of(cls, scatter: Scatter, f: Array, rank: Array, absolute: Any) -> "Scale":
        dof = xp.asarray(scatter.rows).astype(f.dtype) - rank
        return cls(scatter.variance(f, rank, absolute), dof, xp.asarray(absolute))


class Estimate(NamedTuple):
    free: Array  # the variables that are neither fixed nor at a bound
    matrix: Array  # without the weak directions
    shares: Array  # of each scaled variable in those
    uncertainty: Array  # the share that rounding explains
    scale: Scale | None = None  # of a fit
    sandwich: Sandwich | None = None
    units: Array | None = None  # of the variables in the matrix and the sandwich
    root: Array | None = None  # F with FᵀF = matrix


class Rough(NamedTuple):
    """A Hessian A as its matrix gives it."""

    estimate: Estimate
    basis: Array  # rows P for which PAPᵀ is about the identity
    weak: Array  # the rows that are weak instead

    @classmethod
    def of(cls, spectrum: Spectrum, free: Array, shares: Array, uncertainty: Array) -> "Rough":
        weak = spectrum.weak
        saddle = xp.any(~weak & ~(spectrum.values > 0)) | xp.any(xp.isnan(spectrum.scale))
        shares = xp.where(saddle, xp.nan, shares)
        basis = spectrum.directions.T * xp.where(weak, 1, rsqrt(spectrum.values))[:, None]
        return cls(Estimate(free, spectrum.inverse(), shares, uncertainty), basis, weak)


class Errors(NamedTuple):
    matrix: Array  # n × n, and NaN after a failure
    stderr: Array  # in range even where its square is not
    scale: Scale | None
    root: Array | None  # F with FᵀF = matrix, which keeps the digits of strong correlations


def of(state: QNState, objective: Objective, request: Request) -> Errors:
    """They carry no derivative."""
    state, objective = stop_gradient((state, objective))
    if not isinstance(objective, SumOfSquares):
        return _of_likelihood(state, objective.model)
    J, scatter = objective.at_answer(
        state.feasible.off_zero_bounds(state.point.x), request.sandwich
    )
    scatter, error = scatter.plain(request.counted), min(objective.model.error, _ROUGHEST)
    dense = lambda: _of_residuals(state, J.triangular_factor(), scatter, request.absolute, error)
    if not isinstance(J, Coloured):
        return dense()
    errors, resolved = _of_sparse(state, J, scatter, request.absolute, error)
    slowly = lambda: dense()._replace(root=None)
    return rarely(~resolved & succeeded(state.status), slowly, errors._replace(root=None))


def _inside(state: QNState) -> Array:
    return (state.feasible.active(state.point.x) == 0) & ~state.fixed.entries(state.setup.layout)


def completed(state: QNState, inverse: Estimate) -> Errors:
    free, matrix, shares, uncertainty, scale, sandwich, units, F = inverse
    variance = scale.variance if scale else 1.0
    stderr = xp.sqrt(diagonal(matrix)) * variance**0.5
    if sandwich:
        F, variance = sandwich.factor(matrix), xp.where(variance < xp.inf, 1.0, variance)
        matrix, stderr = matmul(F.T, F), at_once(two_norm, F.T)
    matrix = variance * (matrix + matrix.T) / 2
    F = None if F is None else F * variance**0.5
    if units is not None:
        matrix, stderr = barrier(units[:, None] * matrix) * units[None], units * stderr
        F = None if F is None else F * units[None]
    undetermined = free & ((shares > xp.minimum(uncertainty, _PLAIN_SHARE)) | (variance == xp.inf))
    known = free & ~undetermined
    matrix = xp.where(known[:, None] & known[None], matrix, 0)
    matrix = matrix + xp.diag(xp.where(undetermined, xp.inf, 0))
    valid = succeeded(state.status) & ~xp.any(xp.isnan(shares))
    stderr = xp.where(known, stderr, diagonal(matrix))
    F = None if F is None else xp.where(known[None], F, 0)
    return Errors(xp.where(valid, matrix, xp.nan), xp.where(valid, stderr, xp.nan), scale, F)


def _free(state: QNState, root_diagonal: Array) -> Array:
    """A `gtol` can end the solve as far as that short of a bound."""
    inside = _inside(state)
    if state.criteria.gtol is None:
        return inside
    x, g = state.point.x, state.point.g
    near = state.feasible.blocks(x, -xp.sign(g) * state.criteria.gtol)
    return inside & (~near | regularity.free_variables(state, x, root_diagonal))


def _of_residuals(
    state: QNState, R: Array, scatter: Scatter, absolute: bool, error: float = 0.0
) -> Errors:
    """From R of J = QR, with this relative `error` beyond rounding."""
    free, scale, units = _scaling(state, at_once(two_norm, R.T))
    scatter = scatter._replace(sandwich=scatter.sandwich and scatter.sandwich.in_units(units))
    estimate = from_factor(state, free, R * units[None], scale / units, scatter, absolute, error)
    shares = xp.where(scale > 0, estimate.shares, 1)
    return completed(state, estimate._replace(shares=shares, units=units))


def _of_sparse(
    state: QNState, J: Coloured, scatter: Scatter, absolute: bool, error: float
) -> tuple[Errors, Array]:
    """From the sparse factor, and whether that has resolved every direction."""
    free, scale, units = _scaling(state, J.column_norms())
    used, ratio = scale > 0, scale / units
    matrix, resolved = sparse_inverse.of(J.scaled(xp.ones(J.shape[0], J.dtype), scale), used, error)
    fit = Scale.of(scatter, state.point.f, xp.sum(used, dtype=J.dtype), absolute)
    matrix, shares = ratio[:, None] * matrix * ratio[None], (~used).astype(J.dtype)
    sandwich = scatter.sandwich and scatter.sandwich.in_units(units)
    estimate = Estimate(free, matrix, shares, xp.zeros((), J.dtype), fit, sandwich, units)
    return completed(state, estimate), resolved


def _scaling(state: QNState, norms: Array) -> tuple[Array, Array, Array]:
    """From the norms of J's columns: the free variables, their scales, and units for the matrix."""
    free = _free(state, norms)
    felt = norms > float(xp.finfo(norms.dtype).tiny) ** 0.5  # or its variance would overflow
    scale = xp.where(free & felt, divide(1.0, norms), 0)
    # The inverse of a huge column's square would underflow. Powers of two keep it symmetric.
    return free, scale, xp.ldexp(xp.ones_like(norms), xp.minimum(xp.frexp(scale)[1], 0))


def from_factor(
    state: QNState,
    free: Array,
    R: Array,
    scale: Array,
    scatter: Scatter,
    absolute: Any,
    error: float = 0.0,
    basis: Array | None = None,
) -> Estimate:
    """By singular values, since JᵀJ would lose half the digits. R is of J times any `basis`."""
    rows = xp.asarray(scatter.rows).astype(R.dtype)
    rounding = (_ROUNDINGS + rows**0.25) * state.setup.eps + error
    spectrum = Spectrum.of_factor(R, scale, rounding)
    rank = (xp.sum(scale != 0) - xp.sum(spectrum.weak)).astype(R.dtype)
    fit = Scale.of(scatter, state.point.f, rank, absolute), scatter.sandwich
    condition = xp.sqrt(spectrum.values[0] * max_norm(spectrum.inverse_values(spectrum.weak)))
    spectrum = spectrum if basis is None else spectrum.lifted(basis)
    root = spectrum.directions.T * xp.sqrt(spectrum.inverse_values(spectrum.weak))[:, None]
    shares, uncertainty = spectrum.weak_shares, rounding * condition
    return Estimate(free, spectrum.inverse(), shares, uncertainty, *fit, root=root)


def hessian_products(model: Model, x: Array, rows: Array, weights: Array | None = None) -> Array:
    try:
        return model.curvature(x, weights, rows)
    except NoDerivative as error:
        raise TypeError(NO_SECOND.format(error)) from error


def _of_likelihood(state: QNState, model: Model) -> Errors:
    (x, units), products = _directions(state), functools.partial(hessian_products, model)
    A = products(x, units)
    free, nearby, free_units = _nearby(state, x, A)
    rough = _inverted(state, x, free, A, products(nearby, free_units))
    if model.is_differenced:
        rough = rough._replace(estimate=rough.estimate._replace(uncertainty=xp.asarray(_ROUGHEST)))
    return sharpened(state, rough, functools.partial(products, x))


def sharpened(state: QNState, rough: Rough, products: Callable[[Array], Array]) -> Errors:
    """Given the Hessian's products with rows."""
    estimate, basis, weak = rough
    for _ in range(_CORRECTIONS):
        basis = _corrected(basis, weak, products(basis))
    return _from_basis(state, estimate, basis, weak, products(basis))


def _directions(state: QNState) -> tuple[Array, Array]:
    x = state.feasible.off_infinite_slopes(state.point.x, state.point.g)
    return x, xp.diag(_inside(state).astype(x.dtype))


def _block(A: Array, keep: Array) -> Array:
    return xp.where(keep[:, None] & keep[None], A, 0)


def _nearby(state: QNState, x: Array, A: Array) -> tuple[Array, Array, Array]:
    root_diagonal = xp.sqrt(xp.abs(diagonal(_block(A, _inside(state)))))
    free = _free(state, root_diagonal)
    nearby = regularity.nearby(state, x, free, root_diagonal, exact=1.0)
    return free, nearby, xp.diag(free.astype(x.dtype))


def _inverted(state: QNState, x: Array, free: Array, A: Array, A_nearby: Array) -> Rough:
    eps, A, change = state.setup.eps, _block(A, free), _block(A_nearby - A, free)
    root_diagonal = xp.sqrt(xp.abs(diagonal(A)))
    changed = lambda v: xp.sum(xp.where(v[:, None] != 0, v[:, None] * change, 0), axis=0)
    flat, weak = regularity.steadiness(x, free, root_diagonal, changed, eps)
    used = free & ~flat
    scale = xp.where(used, divide(1.0, root_diagonal), 0)

    # Each direction is judged by its own unsteadiness, so that one bad variable spoils no other.
    spectrum = Spectrum.of(A, scale, weak, eps)
    changes = scale[None] * matmul(spectrum.directions.T, _block(change, used))
    least = xp.minimum(weak, weak_curvature(eps, at_once(two_norm, changes)))
    spectrum = spectrum.with_weak_up_to(least, eps)

    weak, shares = spectrum.weak, xp.where(flat, 1, spectrum.weak_shares)
    uncertainty = max_norm(xp.where(weak, least, 0)) * max_norm(spectrum.inverse_values(weak))
    return Rough.of(spectrum, free, shares, uncertainty)


def _in_basis(basis: Array, products: Array) -> Array:
    """PAPᵀ, from PA."""
    return matmul(xp.where(xp.any(basis != 0, axis=0)[None], products, 0), basis.T)


def _corrected(basis: Array, weak: Array, products: Array) -> Array:
    """Newton and Schulz's step on the strong rows. The weak ones lose their part along those."""
    error = _in_basis(basis, products) - xp.eye(len(basis), dtype=basis.dtype)
    error = xp.where(weak[None], 0, xp.where(weak[:, None], error, error / 2))
    return basis - matmul(error, basis)


def _from_basis(
    state: QNState, estimate: Estimate, basis: Array, weak: Array, products: Array
) -> Errors:
    """A curvature too weak for the matrix may be real, and then widens other errors too."""
    strong = xp.where(weak[:, None], 0, basis)
    matrix = matmul(strong.T, strong)
    values, vectors = xp.linalg.eigh(_block(_in_basis(basis, products), weak))
    eps = state.setup.eps
    real = values > _ROUNDINGS * eps * (_ROUNDINGS * eps + max_norm(values))
    added = matmul(xp.where(real, 1 / values, 0), matmul(vectors.T, basis - strong) ** 2)
    shares = estimate.shares + (added > _HIDDEN * diagonal(matrix)).astype(added.dtype)
    return completed(state, estimate._replace(matrix=matrix, shares=shares, root=strong))

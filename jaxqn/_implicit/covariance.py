"""The covariance of the answer, from the Hessian or from the Jacobian of the residuals.

Variables that are fixed or at a bound get 0. One that the data do not determine gets an infinite
variance, and the others get what they would have if it were left out of the model.

The stages that do not call the objective are programs of their own, which all eager solves of one
size share.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import diagonal, divide, matmul, max_norm, two_norm
from jaxqn._core.status import succeeded
from jaxqn._hessian import Spectrum, weak_curvature
from jaxqn._implicit import regularity
from jaxqn._implicit.modes import NoDerivative, mode_for
from jaxqn._least_squares import Sandwich, Scatter, SumOfSquares
from jaxqn._solver.objective import Objective
from jaxqn._solver.state import QNState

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


class Scale(NamedTuple):
    variance: Array  # s², of one residual
    dof: Array  # the degrees of freedom
    absolute: Array  # the variance is known

    @classmethod
    def of(cls, scatter: Scatter, f: Array, rank: Array, absolute: Any) -> "Scale":
        dof = jnp.asarray(scatter.rows).astype(f.dtype) - rank
        return cls(scatter.variance(f, rank, absolute), dof, jnp.asarray(absolute))


class Estimate(NamedTuple):
    free: Array  # the variables that are neither fixed nor at a bound
    matrix: Array  # without the weak directions
    shares: Array  # of each scaled variable in those
    uncertainty: Array  # the share that rounding explains
    scale: Scale | None = None  # of a fit
    sandwich: Sandwich | None = None


class Errors(NamedTuple):
    matrix: Array  # n × n, and NaN after a failure
    scale: Scale | None


def of(
    state: QNState, objective: Objective, absolute: Any, sandwich: bool, counted: float | None
) -> Errors:
    """They carry no derivative."""
    state, objective = lax.stop_gradient((state, objective))
    if not isinstance(objective, SumOfSquares):
        return of_likelihood(state, functools.partial(hessian_products, objective))
    at = objective.factorize(state.feasible.off_zero_bounds(state.point.x), True, sandwich)
    return of_residuals(state, at.matrix, cast(Scatter, at.scatter).plain(counted), absolute)


def _inside(state: QNState) -> Array:
    return (state.feasible.active(state.point.x) == 0) & ~state.fixed.entries(state.setup.layout)


@jax.jit
def completed(state: QNState, inverse: Estimate) -> Errors:
    free, matrix, shares, uncertainty, scale, sandwich = inverse
    variance = scale.variance if scale else 1.0
    if sandwich:
        matrix, variance = sandwich.around(matrix), jnp.where(variance < jnp.inf, 1.0, variance)
    undetermined = free & (
        (shares > jnp.minimum(uncertainty, _PLAIN_SHARE)) | (variance == jnp.inf)
    )
    known = free & ~undetermined
    matrix = jnp.where(known[:, None] & known[None], variance * (matrix + matrix.T) / 2, 0)
    matrix += jnp.diag(jnp.where(undetermined, jnp.inf, 0))
    valid = succeeded(state.status) & ~jnp.any(jnp.isnan(shares))
    return Errors(jnp.where(valid, matrix, jnp.nan), scale)


def _free(state: QNState, root_diagonal: Array) -> Array:
    """A `gtol` can end the solve as far as that short of a bound."""
    inside = _inside(state)
    if state.criteria.gtol is None:
        return inside
    x, g = state.point.x, state.point.g
    near = state.feasible.blocks(x, -jnp.sign(g) * state.criteria.gtol)
    return inside & (~near | regularity.free_variables(state, x, root_diagonal))


@jax.jit
def of_residuals(
    state: QNState, R: Array, scatter: Scatter, absolute: bool, error: float = 0.0
) -> Errors:
    """From R of J = QR, with this relative `error` beyond rounding.

    It takes the singular values of J, since JᵀJ itself would lose half the digits.
    """
    x = state.point.x
    root_diagonal = jax.vmap(two_norm, 1)(R)
    free = _free(state, root_diagonal)
    felt = root_diagonal > float(jnp.finfo(x.dtype).tiny) ** 0.5  # or its variance would overflow
    scale = jnp.where(free & felt, divide(1.0, root_diagonal), 0)
    rows = jnp.asarray(scatter.rows).astype(x.dtype)
    rounding = (_ROUNDINGS + rows**0.25) * state.setup.eps + error
    spectrum = Spectrum.of_factor(R, scale, rounding)
    rank = (jnp.sum(scale != 0) - jnp.sum(spectrum.weak)).astype(x.dtype)
    fit = Scale.of(scatter, state.point.f, rank, absolute), scatter.sandwich
    condition = jnp.sqrt(spectrum.values[0] * max_norm(spectrum.inverse_values(spectrum.weak)))
    shares = jnp.where(felt, spectrum.weak_shares, 1)
    inverse = Estimate(free, spectrum.inverse(), shares, rounding * condition, *fit)
    return completed(state, inverse)


def hessian_products(objective: Objective, x: Array, rows: Array) -> Array:
    gradient = lambda x: objective(x).g
    try:
        return jax.vmap(mode_for(gradient, x).hessian(gradient, x))(rows)
    except NoDerivative as error:
        raise TypeError(NO_SECOND.format(error)) from error


def of_likelihood(state: QNState, products: Callable[[Array, Array], Array]) -> Errors:
    """From `hessian_products` at a point."""
    x, units = _directions(state)
    A = products(x, units)
    free, nearby, free_units = _nearby(state, x, A)
    used, inverse = _inverted(state, x, free, A, products(nearby, free_units))
    matrix = inverse.matrix
    for _ in range(_CORRECTIONS):
        matrix = _corrected(used, inverse.matrix, matrix, products(x, matrix))
    return completed(state, inverse._replace(matrix=matrix))


@jax.jit
def _directions(state: QNState) -> tuple[Array, Array]:
    x = state.feasible.off_infinite_slopes(state.point.x, state.point.g)
    return x, jnp.diag(_inside(state).astype(x.dtype))


def _block(A: Array, keep: Array) -> Array:
    return jnp.where(keep[:, None] & keep[None], A, 0)


@jax.jit
def _nearby(state: QNState, x: Array, A: Array) -> tuple[Array, Array, Array]:
    root_diagonal = jnp.sqrt(jnp.abs(diagonal(_block(A, _inside(state)))))
    free = _free(state, root_diagonal)
    nearby = regularity.nearby(state, x, free, root_diagonal, exact=1.0)
    return free, nearby, jnp.diag(free.astype(x.dtype))


@jax.jit
def _inverted(
    state: QNState, x: Array, free: Array, A: Array, A_nearby: Array
) -> tuple[Array, Estimate]:
    """With the variables that it holds for."""
    eps, A, change = state.setup.eps, _block(A, free), _block(A_nearby - A, free)
    root_diagonal = jnp.sqrt(jnp.abs(diagonal(A)))
    changed = lambda v: jnp.sum(jnp.where(v[:, None] != 0, v[:, None] * change, 0), axis=0)
    flat, weak = regularity.steadiness(x, free, root_diagonal, changed, eps)
    used = free & ~flat
    scale = jnp.where(used, divide(1.0, root_diagonal), 0)

    # Each direction is judged by its own unsteadiness, so that one bad variable spoils no other.
    spectrum = Spectrum.of(A, scale, weak, eps)
    changes = scale[None] * matmul(spectrum.directions.T, _block(change, used))
    least = jnp.minimum(weak, weak_curvature(eps, jax.vmap(two_norm)(changes)))
    spectrum = spectrum.with_weak_up_to(least, eps)

    weak, shares = spectrum.weak, jnp.where(flat, 1, spectrum.weak_shares)
    saddle = jnp.any(~weak & ~(spectrum.values > 0)) | jnp.any(jnp.isnan(scale))
    uncertainty = max_norm(jnp.where(weak, least, 0)) * max_norm(spectrum.inverse_values(weak))
    return used, Estimate(free, spectrum.inverse(), jnp.where(saddle, jnp.nan, shares), uncertainty)


@jax.jit
def _corrected(used: Array, first: Array, matrix: Array, products: Array) -> Array:
    residuals = _block(jnp.eye(used.size, dtype=matrix.dtype) - products, used)
    return matrix + matmul(residuals, first)

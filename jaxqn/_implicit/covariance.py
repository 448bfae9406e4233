"""The covariance of the answer, from the Hessian or from the Jacobian of the residuals.

Variables that are fixed or at a bound get 0. One that the data do not determine gets an infinite
variance, and the others get what they would have if it were left out of the model.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import divide, max_norm, two_norm
from jaxqn._core.status import succeeded
from jaxqn._hessian import Direct, Spectrum, weak_curvature
from jaxqn._implicit import regularity
from jaxqn._implicit.modes import NoDerivative, mode_for
from jaxqn._least_squares import SumOfSquares
from jaxqn._solver.objective import Objective
from jaxqn._solver.state import QNState

_NO_SECOND = (
    "covariance=True needs the second derivative of fun, which JAX cannot take ({}). Give fun's "
    "gradient a rule with jax.custom_jvp. For a sum of squares, least_squares needs none."
)

# Rounding leaves a singular value of this many eps where there is none, and more in a long sum.
_ROUNDINGS = 8.0

# However uncertain the weak directions are, a variable with this share in them is undetermined.
_PLAIN_SHARE = 1e-2


class _Inverse(NamedTuple):
    free: Array  # the variables that are neither fixed nor at a bound
    matrix: Array  # without the weak directions
    shares: Array  # of each scaled variable in those
    uncertainty: Array  # the share that rounding explains
    variance: Array | float = 1.0  # s², of one residual


def covariance(state: QNState, objective: Objective, absolute: bool) -> Array:
    """An n × n matrix, which is NaN after a failure. It carries no derivative."""
    state, objective = lax.stop_gradient((state, objective))
    x = state.point.x
    inside = (state.feasible.active(x) == 0) & ~state.fixed.entries(state.setup.layout)
    invert = _of_residuals if isinstance(objective, SumOfSquares) else _of_likelihood
    free, matrix, shares, uncertainty, variance = invert(state, objective, inside)

    variance = 1.0 if absolute else variance
    undetermined = free & (
        (shares > jnp.minimum(uncertainty, _PLAIN_SHARE)) | (variance == jnp.inf)
    )
    known = free & ~undetermined
    matrix = jnp.where(known[:, None] & known[None], variance * (matrix + matrix.T) / 2, 0)
    matrix += jnp.diag(jnp.where(undetermined, jnp.inf, 0))
    return jnp.where(succeeded(state.status) & ~jnp.any(jnp.isnan(shares)), matrix, jnp.nan)


def _free(state: QNState, inside: Array, root_diagonal: Array) -> Array:
    """A `gtol` can end the solve as far as that short of a bound."""
    if state.criteria.gtol is None:
        return inside
    x, g = state.point.x, state.point.g
    near = state.feasible.blocks(x, -jnp.sign(g) * state.criteria.gtol)
    return inside & (~near | regularity.free_variables(state, x, root_diagonal))


def _of_residuals(state: QNState, objective: Objective, inside: Array) -> _Inverse:
    """(JᵀJ)⁻¹ by the singular values of J, since JᵀJ itself would lose half the digits."""
    assert isinstance(objective, SumOfSquares)
    x, m = state.point.x, objective.size
    R = objective.curvature_root(state.feasible.off_zero_bounds(x))
    root_diagonal = jax.vmap(two_norm, 1)(R)
    free = _free(state, inside, root_diagonal)
    felt = root_diagonal > float(jnp.finfo(x.dtype).tiny) ** 0.5  # or its variance would overflow
    scale = jnp.where(free & felt, divide(1.0, root_diagonal), 0)
    rounding = (_ROUNDINGS + m**0.25) * state.setup.eps
    spectrum = Spectrum.of_factor(R, scale, rounding)
    freedom = (m - jnp.sum(~spectrum.weak)).astype(x.dtype)
    variance = jnp.where(freedom > 0, divide(2 * state.point.f, freedom), jnp.inf)
    condition = jnp.sqrt(spectrum.values[0] * max_norm(spectrum.inverse_values(spectrum.weak)))
    return _Inverse(free, spectrum.inverse(), spectrum.weak_shares, rounding * condition, variance)


def _of_likelihood(state: QNState, objective: Objective, inside: Array) -> _Inverse:
    x, eps = state.feasible.off_infinite_slopes(state.point.x, state.point.g), state.setup.eps
    gradient = lambda x: objective(x).g
    try:
        product_at = functools.partial(mode_for(gradient, x).hessian, gradient)
    except NoDerivative as error:
        raise TypeError(_NO_SECOND.format(error)) from error
    solver = Direct(regularity.restricted(product_at(x), inside), x, eps)
    free = _free(state, inside, solver.root_diagonal)
    found = regularity.steadiness(state, x, free, solver, product_at, exact=1.0)
    used = free & ~found.flat
    scale = jnp.where(used, divide(1.0, solver.root_diagonal), 0)

    # Each direction is judged by its own unsteadiness, so that one bad variable spoils no other.
    change = lambda v: two_norm(scale * (found.product_nearby(v) - solver.product(v)))
    directions = solver.spectrum(used, found.weak).directions.T
    least = jnp.minimum(found.weak, weak_curvature(eps, jax.vmap(change)(directions)))
    solve = solver.inverse(used, least).solve
    matrix = jax.vmap(lambda b: solve(b, jnp.bool_(True)))(jnp.diag(used.astype(x.dtype)))

    spectrum = solver.spectrum(used, least)
    weak, shares = spectrum.weak, jnp.where(found.flat, 1, spectrum.weak_shares)
    saddle = jnp.any(~weak & ~(spectrum.values > 0)) | jnp.any(jnp.isnan(scale))
    uncertainty = max_norm(jnp.where(weak, least, 0)) * max_norm(spectrum.inverse_values(weak))
    return _Inverse(free, matrix, jnp.where(saddle, jnp.nan, shares), uncertainty)

"""The covariance within the null space of the rows that bind."""

from typing import cast

from jax import Array

from jaxqn._constrained import kkt
from jaxqn._core.arithmetic import divide, matmul, stop_gradient, two_norm
from jaxqn._core.control import at_once
from jaxqn._core.engine import xp
from jaxqn._implicit import covariance
from jaxqn._linalg.direct import Spectrum
from jaxqn._objectives.constrained import Constrained
from jaxqn._objectives.rows import Duals
from jaxqn._objectives.squares import SumOfSquares
from jaxqn._solver.algorithm import Request
from jaxqn._solver.state import QNState


def of(state: QNState, problem: Constrained, request: Request) -> covariance.Errors:
    """From J for a fit, and otherwise from the Hessian of the Lagrangian."""
    state, problem = stop_gradient((state, problem))
    x, multipliers, eps = state.point.x, cast(Duals, state.duals).multipliers, state.setup.eps
    A, n, fit = problem.model.derivative(x)[0].T, x.size, None

    def products(rows: Array) -> Array:
        of_f = covariance.hessian_products(problem.plain.model, x, rows)
        return of_f - covariance.hessian_products(problem.model, x, rows, multipliers)

    if state.loss:
        at = state.feasible.off_zero_bounds(x)
        J, scatter = cast(SumOfSquares, problem.plain).at_answer(at, request.sandwich)
        fit = J.triangular_factor(), scatter
    hessian = matmul(fit[0].T, fit[0]) if fit else products(xp.eye(n, dtype=x.dtype))
    used = lambda M, v: xp.sum(xp.where(v[:, None] != 0, v[:, None] * M, 0), axis=0)  # 0·inf = 0
    K = lambda w: xp.append(used(hessian, w[:n]) - used(A, w[n:]), -used(A.T, w[:n]))
    active = kkt.ActiveSet.of(state, state.point.g - matmul(multipliers, A), K)
    # An offset in x can make a true multiplier look weak, but one of rounding's size is exactly 0.
    active = active._replace(free=active.free | (active.weak & xp.pad(multipliers != 0, (n, 0))))
    free, binds = active.free[:n], active.free[n:]
    Z = active.null_space(xp.where(binds[:, None] & free[None], A, 0), eps)
    scale = divide(1.0, at_once(two_norm, (Z / active.scale[:n, None]).T))
    if fit:
        R, scatter = matmul(fit[0], Z), fit[1].plain(request.counted)
        estimate = covariance.from_factor(
            state, free, R, scale, scatter, request.absolute, problem.plain.model.error, Z
        )
        return covariance.completed(state, estimate)
    reduced = matmul(Z.T, matmul(xp.where(free[:, None] & free[None], hessian, 0), Z))
    spectrum = Spectrum.of(reduced, scale, kkt.REDUNDANT * eps, eps).lifted(Z)
    uncertainty = xp.asarray(eps ** (1 / 3), x.dtype)  # as the multipliers are rough
    rough = covariance.Rough.of(spectrum, free, spectrum.weak_shares, uncertainty)
    return covariance.sharpened(state, rough, products)

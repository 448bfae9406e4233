"""Solves with the Jacobian J at a root, and whether J is regular there."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, matmul, max_norm, two_norm
from jaxqn._core.status import succeeded
from jaxqn._equations import verdict
from jaxqn._equations.dense import Dense
from jaxqn._equations.krylov import Units
from jaxqn._equations.resolving import LEAST_SHARE
from jaxqn._equations.scaling import weights_of
from jaxqn._equations.system import System, noise_of
from jaxqn._hessian import Map, gmres
from jaxqn._solver.state import QNState

# The error of x may change J by this share. At a double root it changes it by a half.
_STEADY = 0.1

# The error of x is taken to be this many times what the residuals and their noise show.
_MARGIN = 2.0

# One Jacobian and its factors take less time than two solves by GMRES, up to about this size.
_MOST_DIRECT = 400


class Inverse(NamedTuple):
    solve: Map
    transposed: Map
    regular: Array


def inverse_at_root(
    state: QNState, system: System, direct: bool | None, rtol: float | None, max_iter: int | None
) -> Inverse:
    """With the choices of `Implicit`."""
    stepper: Any = state.setup.stepper
    x = state.feasible.off_zero_bounds(state.point.x)
    # Of a failed solve, only the rounding counts as an error.
    r = jnp.where(succeeded(state.status), system.residuals(x), 0)
    noise = noise_of(system.errors(x, verdict.tiny(system.eps) * state.progress.typical))
    doubt = _MARGIN * (jnp.abs(r) + noise)
    small = isinstance(stepper.solver, Dense) or x.size <= _MOST_DIRECT
    if small if direct is None else direct:
        return _direct(state, system, x, doubt)
    return _iterative(state, system, x, doubt, rtol, max_iter or min(500 * x.size, 50_000))


def _direct(state: QNState, system: System, x: Array, doubt: Array) -> Inverse:
    J = system.jacobian(x)
    weights = divide(1.0, jnp.max(jnp.abs(J), axis=1))
    factors = lu_factor(weights[:, None] * J)
    solve = lambda b: lu_solve(factors, weights * b)
    b = doubt * arbitrary(x, 0)
    error = solve(b)
    steady = jnp.abs(_misfit(state, system, x, error, b)) <= _STEADY * jnp.abs(b)
    # Terms that cancel to rounding in a row show a J that is singular to rounding.
    resolved = system.eps * matmul(jnp.abs(J), jnp.abs(error)) <= _STEADY * jnp.abs(b)
    transposed = lambda c: weights * lu_solve(factors, c, trans=1)
    return Inverse(solve, transposed, jnp.all(steady & resolved))


def _iterative(
    state: QNState, system: System, x: Array, doubt: Array, rtol: float | None, max_iter: int
) -> Inverse:
    fixed_point, push = state.setup.equations.fixed_point, system.push(x)
    weights, sizes = jnp.ones_like(x) if fixed_point else weights_of(push, x), jnp.ones_like(x)
    if isinstance(own := state.memory.own, Units):  # in any units that the solve has found
        weights, sizes = (
            jnp.where(jnp.any(own.sizes != 1), state.memory.weights, weights),
            own.sizes,
        )
    A = lambda v: weights * push(sizes * v)

    def checked(A: Map, b: Array) -> Array:
        z = gmres.refined(A, b, rtol or system.eps, max_iter)
        allowed = 2 * (rtol or 0) + system.eps ** (1 / 3)
        return jnp.where(two_norm(A(z) - b) <= allowed * two_norm(b), z, jnp.nan)

    def transposed(c: Array) -> Array:
        pull = system.pull(x)
        return weights * checked(lambda u: sizes * pull(weights * u), sizes * c)

    # An arbitrary b has a share of about 1/√n along a null vector, which no solve can remove.
    b, share = max_norm(weights * doubt) * arbitrary(x, 0), LEAST_SHARE / x.size**0.5
    error = gmres.solve(A, b, share, max_iter)
    solvable = two_norm(A(error) - b) <= max(2 * share, system.eps**0.5) * two_norm(b)
    misfit = weights * _misfit(state, system, x, sizes * error, b / weights)
    regular = solvable & (max_norm(misfit) <= _STEADY * max_norm(b)) & (max_norm(b) > 0)
    return Inverse(lambda b: sizes * checked(A, weights * b), transposed, regular)


def _misfit(state: QNState, system: System, x: Array, error: Array, b: Array) -> Array:
    """How far J·error is from b, with J taken at x + error. This is Kantorovich's test."""
    return system.push(state.feasible.project(x + error))(error) - b

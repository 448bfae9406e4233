"""Solves with the Jacobian J at a root, and whether J is regular there."""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, max_norm, two_norm
from jaxqn._core.engine import xp
from jaxqn._core.status import succeeded
from jaxqn._equations import verdict
from jaxqn._equations.dense import Dense
from jaxqn._equations.krylov import Units
from jaxqn._equations.resolving import LEAST_SHARE
from jaxqn._equations.sparse import Sparse
from jaxqn._equations.state import RootState
from jaxqn._implicit.options import Implicit
from jaxqn._linalg import Map, gmres
from jaxqn._linalg.inverse import iteration_budget
from jaxqn._linalg.sinkhorn import weights_of
from jaxqn._objectives.system import System, noise_of

# The error of x may change J by this share. At a double root it changes it by a half.
_STEADY = 0.1

# The error of x is taken to be this many times what the residuals and their noise show.
_MARGIN = 2.0

# One Jacobian and its factors take less time than two solves by GMRES, up to about this size.
_MOST_DIRECT = 400


class Solves(NamedTuple):
    solve: Map
    transposed: Map
    regular: Array


def inverse_at_root(state: RootState, system: System, options: Implicit) -> Solves:
    x = state.feasible.off_zero_bounds(state.point.x)
    # Of a failed solve, only the rounding counts as an error.
    r = xp.where(succeeded(state.status), system.residuals(x), 0)
    noise = noise_of(system.errors(x, verdict.tiny(system.eps) * state.progress.typical))
    doubt = _MARGIN * (xp.abs(r) + noise)
    small = isinstance(state.setup.algorithm.solver, Dense) or x.size <= _MOST_DIRECT
    if small if options.direct is None else options.direct:
        return _direct(state, system, x, doubt)
    return _iterative(
        state, system, x, doubt, options.rtol, options.max_iter or iteration_budget(x.size)
    )


def _direct(state: RootState, system: System, x: Array, doubt: Array) -> Solves:
    solver = state.setup.algorithm.solver
    J = (solver if isinstance(solver, Dense) else Dense()).jacobian(system, x)
    if isinstance(solver, Sparse):  # so that the factor of its last correction serves
        weights = state.search.weights
    else:
        weights = divide(1.0, J.absolute().times(xp.ones_like(x)))
    forwards, backwards = J.scaled(weights, xp.ones_like(x)).inverse()
    solve = lambda b: forwards(weights * b)
    b = doubt * arbitrary(x, 0)
    error = solve(b)
    steady = xp.abs(_misfit(state, system, x, error, b)) <= _STEADY * xp.abs(b)
    # Terms that cancel to rounding in a row show a J that is singular to rounding.
    resolved = system.eps * J.absolute().times(xp.abs(error)) <= _STEADY * xp.abs(b)
    transposed = lambda c: weights * backwards(c)
    return Solves(solve, transposed, xp.all(steady & resolved))


def _iterative(
    state: RootState, system: System, x: Array, doubt: Array, rtol: float | None, max_iter: int
) -> Solves:
    fixed_point, push = state.setup.algorithm.fixed_point, system.push(x)
    weights, sizes = xp.ones_like(x) if fixed_point else weights_of(push, x), xp.ones_like(x)
    if isinstance(own := state.search.own, Units):  # in any units that the solve has found
        weights = xp.where(xp.any(own.sizes != 1), state.search.weights, weights)
        sizes = own.sizes
    A = lambda v: weights * push(sizes * v)

    def checked(A: Map, b: Array) -> Array:
        z = gmres.refined(A, b, rtol or system.eps, max_iter)
        allowed = 2 * (rtol or 0) + system.eps ** (1 / 3)
        return xp.where(two_norm(A(z) - b) <= allowed * two_norm(b), z, xp.nan)

    def transposed(c: Array) -> Array:
        pull = system.pull(x)
        return weights * checked(lambda u: sizes * pull(weights * u), sizes * c)

    # An arbitrary b has a share of about 1/√n along a null vector, which no solve can remove.
    b, share = max_norm(weights * doubt) * arbitrary(x, 0), LEAST_SHARE / x.size**0.5
    error = gmres.solve(A, b, share, max_iter)
    solvable = two_norm(A(error) - b) <= max(2 * share, system.eps**0.5) * two_norm(b)
    misfit = weights * _misfit(state, system, x, sizes * error, b / weights)
    regular = solvable & (max_norm(misfit) <= _STEADY * max_norm(b)) & (max_norm(b) > 0)
    return Solves(lambda b: sizes * checked(A, weights * b), transposed, regular)


def _misfit(state: RootState, system: System, x: Array, error: Array, b: Array) -> Array:
    """How far J·error is from b, with J taken at x + error. This is Kantorovich's test."""
    return system.push(state.feasible.project(x + error))(error) - b

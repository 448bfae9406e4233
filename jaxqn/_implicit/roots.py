"""The derivative of a root. There r(x, θ) = 0, so J·dx = −∂r/∂θ·dθ."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, matmul, max_norm, two_norm
from jaxqn._core.status import succeeded
from jaxqn._equations import Dense, System
from jaxqn._equations.krylov import weights_of
from jaxqn._hessian import Map, gmres
from jaxqn._implicit.change import NO_FIRST, Change
from jaxqn._implicit.modes import Mode, NoDerivative, mode_for
from jaxqn._implicit.nan_tangents import detached_unless, nan_unless
from jaxqn._implicit.options import Implicit
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.state import QNState

# The error of x may change J by this share. At a double root it changes it by a half.
_STEADY = 0.1

# The error of x is taken to be this many times what the residuals and their noise show.
_MARGIN = 2.0


class _Inverse(NamedTuple):
    solve: Map
    transposed: Map
    regular: Array


def differentiable(
    state: QNState, objective: Objective, feasible: FeasibleSet, options: Implicit
) -> QNState:
    """The state of an ended solve, with its point a function of the equations."""
    return replace(state, point=_root(options, state, objective, feasible), feasible=feasible)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(options: Implicit, state: QNState, system: Any, feasible: FeasibleSet) -> Point:
    return state.point


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(options: Implicit, primals: Any, tangents: Any) -> tuple[Point, Point]:
    state, system, _ = primals
    point = _root(options, *primals)  # not state.point, so that higher derivatives follow
    change = Change.of(primals[1:], tangents[1:], point.x)
    evaluate = lambda x, theta: system.equations(
        system.replaced(change.varying, theta).constants, x
    )
    try:
        mode = mode_for(evaluate, point.x, system.values(change.varying), guard=system.guard)
    except NoDerivative as error:
        raise TypeError(NO_FIRST.format(error)) from error

    inverse = _inverse(*lax.stop_gradient((state, system)), options)
    ok = inverse.regular & (succeeded(state.status) | (not options.require_success))
    x, theta = detached_unless(ok, (point.x, system.values(change.varying)))
    d_theta = change.zero_unless(ok)[0]
    dx = _solved(
        mode, lambda x, theta: evaluate(x, theta)[0], x, theta, d_theta, inverse, ok, system
    )
    d_aux = (
        mode.jvp(lambda *inputs: evaluate(*inputs)[1], (x, theta), (dx, d_theta))[1]
        if jax.tree.leaves(point.output[1])
        else point.output[1]
    )
    zero = jnp.zeros_like(point.f)
    moved = Point(dx, zero, jnp.zeros_like(dx), (zero, d_aux))
    return point, jax.tree.map(lambda t: nan_unless(ok, t, change.total), moved)


def _solved(
    mode: Mode,
    residuals: Callable,
    x: Array,
    theta: list,
    d_theta: list,
    inverse: _Inverse,
    ok: Array,
    system: System,
) -> Array:
    pull = mode.jvp(lambda theta: residuals(x, theta), (theta,), (d_theta,))[1]
    product = lambda v: mode.jvp(lambda x: residuals(x, theta), (x,), (v,))[1]
    if_ok = lambda solve: lambda _, b: jnp.where(ok, solve(jnp.where(ok, b, 0)), b)
    transposed = if_ok(inverse.transposed) if system.modes.reverse else None
    return lax.custom_linear_solve(product, -pull, if_ok(inverse.solve), transposed)


def _inverse(state: QNState, system: System, options: Implicit) -> _Inverse:
    stepper: Any = state.setup.stepper
    x = state.feasible.off_zero_bounds(state.point.x)
    floor = min(system.eps, 1e-20 / system.eps) * state.progress.typical
    # Of a failed solve, only the rounding counts as an error.
    r = jnp.where(succeeded(state.status), system.residuals(x), 0)
    noise = system.noise(x, floor)
    direct = isinstance(stepper.solver, Dense) if options.direct is None else options.direct
    if direct:
        return _direct(state, system, x, r, noise)
    return _iterative(state, system, x, r, noise, options)


def _direct(state: QNState, system: System, x: Array, r: Array, noise: Array) -> _Inverse:
    J = system.jacobian(x)
    weights = divide(1.0, jnp.max(jnp.abs(J), axis=1))
    factors = lu_factor(weights[:, None] * J)
    solve = lambda b: lu_solve(factors, weights * b)
    b = _MARGIN * (jnp.abs(r) + noise) * arbitrary(r, 0)
    error = solve(b)
    # Each row is judged by the size of its terms, which also shows a J that is singular to rounding.
    steady = jnp.abs(_misfit(state, system, x, error, b)) <= _STEADY * jnp.abs(b)
    resolved = system.eps * matmul(jnp.abs(J), jnp.abs(error)) <= _STEADY * jnp.abs(b)
    regular = jnp.all(steady & resolved)
    return _Inverse(solve, lambda c: weights * lu_solve(factors, c, trans=1), regular)


def _iterative(
    state: QNState, system: System, x: Array, r: Array, noise: Array, options: Implicit
) -> _Inverse:
    stepper: Any = state.setup.stepper
    push = system.push(x)
    weights = jnp.ones_like(x) if stepper.fixed_point else weights_of(push, x)
    most = options.max_iter or min(500 * x.size, 50_000)
    A = lambda v: weights * push(v)

    def checked(A: Map, b: Array) -> Array:
        z = gmres.solve(A, b, options.rtol or system.eps, most)
        allowed = 2 * (options.rtol or 0) + system.eps ** (1 / 3)
        return jnp.where(two_norm(A(z) - b) <= allowed * two_norm(b), z, jnp.nan)

    def transposed(c: Array) -> Array:
        pull = system.pull(x)
        return weights * checked(lambda u: pull(weights * u), c)

    # An arbitrary b has a share of about 1/√n along a null vector, which no solve can remove.
    b = _MARGIN * max_norm(weights * (jnp.abs(r) + noise)) * arbitrary(r, 0)
    rtol = 1e-3 / x.size**0.5
    error = gmres.solve(A, b, rtol, most)
    solvable = two_norm(A(error) - b) <= max(2 * rtol, system.eps**0.5) * two_norm(b)
    misfit = weights * _misfit(state, system, x, error, b / weights)
    regular = solvable & (max_norm(misfit) <= _STEADY * max_norm(b)) & (max_norm(b) > 0)
    return _Inverse(lambda b: checked(A, weights * b), transposed, regular)


def _misfit(state: QNState, system: System, x: Array, error: Array, b: Array) -> Array:
    """How far J·error is from b, with J taken at x + error. This is Kantorovich's test."""
    return system.push(state.feasible.project(x + error))(error) - b

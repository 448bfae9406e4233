"""Derivatives and the covariance of a constrained minimum, from K·dw = −∂G/∂θ·dθ."""

import functools
from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import FeasibleSet
from jaxqn._constrained import Constrained
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, dot, matmul, max_norm, two_norm
from jaxqn._core.precision import full_precision
from jaxqn._core.status import succeeded
from jaxqn._hessian import Map, Spectrum
from jaxqn._implicit import covariance as plain
from jaxqn._implicit import kkt, regularity
from jaxqn._implicit.change import NO_FIRST, NO_SECOND, Change, arbitrary_change
from jaxqn._implicit.kkt import ActiveSet
from jaxqn._implicit.modes import Mode, NoDerivative, deferred, mode_for
from jaxqn._implicit.nan_tangents import detached_unless, nan_unless
from jaxqn._implicit.options import Implicit
from jaxqn._implicit.refusal import refused
from jaxqn._least_squares import Scatter, SumOfSquares
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.rows import Duals
from jaxqn._solver.state import QNState


def differentiable(
    state: QNState, objective: Objective, feasible: FeasibleSet, options: Implicit
) -> QNState:
    """The state of an ended solve, with its point and multipliers functions of the problem."""
    point, multipliers = _minimum(options, state, objective, feasible)
    duals = cast(Duals, state.duals)._replace(multipliers=multipliers)
    return replace(state, point=point, duals=duals, feasible=feasible)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimum(
    options: Implicit, state: QNState, objective: Objective, feasible: FeasibleSet
) -> tuple[Point, Array]:
    return state.point, cast(Duals, state.duals).multipliers


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
@full_precision()
def _minimum_jvp(options: Implicit, primals: Any, tangents: Any) -> tuple[Any, Any]:
    state, problem, _ = primals
    point, multipliers = _minimum(options, *primals)  # so that higher derivatives follow
    solved = succeeded(state.status) | (not options.require_success)
    change = Change.of(primals[1:], tangents[1:], point.x)
    system = _System(lax.stop_gradient(state), problem, change)
    w = jnp.append(point.x, multipliers)
    df = nan_unless(solved, system.value_tangent(w, solved), change.total)
    try:
        mode = mode_for(system.evaluate, w, problem.values(change.varying), guard=problem.guard)
    except NoDerivative as error:
        refuse = functools.partial(refused, change.total, NO_SECOND.format(error))
        dw, dg, d_aux = jax.tree.map(refuse, (w, point.g, point.output[1]))
    else:
        dw, dg, d_aux = deferred(lambda: system.tangents(w, solved, mode, options))
    dx, d_multipliers = jnp.split(dw, [point.x.size])
    d_point = Point(dx, df, dg, (df.astype(point.output[0].dtype), d_aux))
    return (point, multipliers), (d_point, d_multipliers)


class _System:
    """The conditions, as functions of w and of the constants θ that vary."""

    def __init__(self, state: QNState, problem: Constrained, change: Change) -> None:
        self.state, self.problem, self.change, self.n = state, problem, change, state.point.x.size
        self.side = kkt.upper_side(cast(Duals, state.duals))

    def _with(self, theta: list[Array]) -> Constrained:
        return cast(Constrained, self.problem.replaced(self.change.varying, theta))

    def conditions(self, w: Array, theta: list[Array]) -> Array:
        return kkt.conditions(self._with(theta), self.side, w)

    def evaluate(self, w: Array, theta: list[Array]) -> tuple[Array, Point]:
        return self.conditions(w, theta), self._with(theta)(w[: self.n])

    def _inputs(self, w: Array, ok: Array) -> tuple[Array, list[Array], list[Array], FeasibleSet]:
        w, theta = detached_unless(ok, (w, self.problem.values(self.change.varying)))
        return w, theta, *self.change.zero_unless(ok)

    def value_tangent(self, w: Array, solved: Array) -> Array:
        """That of the Lagrangian at a fixed w, which needs no second derivative."""
        w, theta, d_theta, d_bounds = self._inputs(w, solved)
        (x, multipliers), box = jnp.split(w, [self.n]), self.state.feasible
        force = jnp.nan_to_num(self.conditions(w, theta)[: self.n])
        pressed = jnp.where(box.binding(x, force), force, 0)
        df = jnp.sum(pressed * d_bounds.binding_bound(jnp.zeros_like(x), force))
        if not theta:
            return df

        def lagrangian(theta: list[Array]) -> Array:
            problem = self._with(theta)
            return problem.value(x) + dot(multipliers, kkt.slack(problem, self.side, x))

        try:
            mode = mode_for(lagrangian, theta, guard=self.problem.guard)
        except NoDerivative as error:
            raise TypeError(NO_FIRST.format(error)) from error
        return df + mode.jvp(lagrangian, (theta,), (d_theta,))[1]

    def tangents(self, w: Array, solved: Array, mode: Mode, options: Implicit) -> tuple:
        """Of w, of the gradient and of aux."""
        constant = _System(self.state, lax.stop_gradient(self.problem), self.change)
        active, K, solve, force, regular = constant._examined(lax.stop_gradient(w), mode, options)
        ok, eps, box = solved & regular, self.state.setup.eps, self.state.feasible
        w, theta, d_theta, d_bounds = self._inputs(w, ok)
        of_bounds = lambda bounds, side, g: jnp.pad(
            bounds.binding_bound(side, g), (0, self.side.size)
        )
        x, held = w[: self.n], active.is_x & ~active.free
        dw_held = jnp.where(held, of_bounds(d_bounds, jnp.zeros_like(x), force), 0)
        dw_held = jnp.where(jnp.pad(box.active(x) != 0, (0, self.side.size)), dw_held, 0)
        pull = mode.jvp(self.conditions, (w, theta), (dw_held, d_theta))[1]
        nearer = of_bounds(d_bounds, box.nearer_side(x), jnp.zeros_like(x))
        push = jnp.where(active.weak, jnp.where(active.is_x, nearer, pull), 0)

        def checked(forwards: bool, _: Any, sides: tuple[Array, Array]) -> tuple[Array, Array]:
            z = solve(b := sides[0])
            kink = forwards and jnp.any(active.leaves(K, z, sides[1], eps))
            z = jnp.where(active.misses(K, z, b, eps) | kink, jnp.nan, z)
            return jnp.where(ok & active.free, z, b), sides[1]

        product = active.restricted(mode.hessian(lambda w: self.conditions(w, theta), w))
        dw, _ = lax.custom_linear_solve(
            lambda pair: (product(pair[0]), pair[1]),
            (jnp.where(active.free, -pull, 0), push),
            functools.partial(checked, True),
            functools.partial(checked, False),
            symmetric=True,
        )
        dw = jnp.where(active.free, dw, dw_held)
        point = lambda x, theta: self._with(theta)(x)
        d_point = mode.jvp(point, (x, theta), (dw[: self.n], d_theta))[1]
        tangents = dw, d_point.g, d_point.output[1]
        return jax.tree.map(lambda t: nan_unless(ok, t, self.change.total), tangents)

    def _examined(
        self, w: Array, mode: Mode, options: Implicit
    ) -> tuple[ActiveSet, Map, Map, Array, Array]:
        """The active set, K and its inverse, the force on x, and whether a derivative exists.

        It does if a known change of x is recovered from K at a point within the error of w, and if
        θ moves no weak row that the others leave free to move.
        """
        state, theta, eps = (
            self.state,
            self.problem.values(self.change.varying),
            self.state.setup.eps,
        )
        G = lambda w: self.conditions(w, theta)
        residual, K = G(w), mode.hessian(G, w)
        active = ActiveSet.of(state, residual[: self.n], K)
        solve, scale = active.solver(K, eps, options), active.used_scale
        # Only after Newton's step is w near enough the answer to tell which rows are weak.
        newton = -solve(residual)
        truly = active.after(state, residual[: self.n], K, newton)
        active, settled = active._replace(weak=truly.weak), jnp.all(truly.free == active.free)
        shift = 4 * eps * w * arbitrary(w, 1) + regularity.exactness(state) * newton
        near = w + jnp.where(active.free, shift, 0)
        near = near.at[: self.n].set(state.feasible.project(near[: self.n]))
        known = jnp.where(active.is_x, scale * arbitrary(w, 2), 0)
        d_theta = [arbitrary_change(a, seed) for seed, a in enumerate(theta)]
        pull = mode.jvp(self.conditions, (w, theta), (jnp.zeros_like(w), d_theta))[1]
        force = jnp.where(active.is_x, arbitrary(w, 3) / active.scale, 0)
        pushes = (jnp.where(jnp.any(active.weak), b, 0) for b in (force, -pull))
        found, forced, moved = lax.map(solve, jnp.stack([mode.hessian(G, near)(known), *pushes]))
        error = max_norm(jnp.where(active.is_x, (found - known) / active.scale, 0))
        loose = active.leaves(K, forced, jnp.zeros_like(w), eps)
        driven = active.leaves(K, moved, jnp.where(active.is_x, 0, pull), eps)
        kink = jnp.any(loose & (driven | self.change.moves_bounds))
        return (
            active,
            K,
            solve,
            residual[: self.n],
            (error <= regularity.RESOLVED) & settled & ~kink,
        )


def covariance(
    state: QNState, objective: Objective, absolute: Any, sandwich: bool, counted: float | None
) -> plain.Errors:
    """That within the null space of the rows that bind: from J, or the Lagrangian's Hessian."""
    state, problem = lax.stop_gradient((state, cast(Constrained, objective)))
    duals, x, eps = cast(Duals, state.duals), state.point.x, state.setup.eps
    side, w, n = kkt.upper_side(duals), jnp.append(x, duals.multipliers), x.size
    force, gradient, fit = state.point.g - problem.pull(x, duals.multipliers), None, None
    if isinstance(problem.plain, SumOfSquares):
        fit = problem.plain.factorize(state.feasible.off_zero_bounds(x), True, sandwich)
        gradient, w = lambda x: matmul(matmul(fit.matrix, x), fit.matrix), w.at[n:].set(0)
    G = functools.partial(kkt.conditions, problem, side, gradient=gradient)
    try:
        K = mode_for(G, w).hessian(G, w)
    except NoDerivative as error:
        raise TypeError(plain.NO_SECOND.format(error)) from error
    active = ActiveSet.of(state, force, K)
    matrix = active.matrix(K)
    Z = active.null_space(matrix[:n, n:].T, eps)
    scale = divide(1.0, jax.vmap(two_norm, 1)(Z / active.scale[:n, None]))
    if fit:
        scatter = cast(Scatter, fit.scatter).plain(counted)
        R = matmul(fit.matrix, Z)
        estimate = plain.from_factor(state, active.free[:n], R, scale, scatter, absolute, basis=Z)
        return plain.completed(state, estimate)
    reduced = matmul(Z.T, matmul(matrix[:n, :n], Z))
    spectrum = Spectrum.of(reduced, scale, kkt.ROUNDINGS * eps, eps).lifted(Z)
    uncertainty = jnp.asarray(eps ** (1 / 3), x.dtype)  # as the multipliers are rough
    rough = plain.Rough.of(spectrum, active.free[:n], spectrum.weak_shares, uncertainty)
    products = jax.vmap(lambda v: K(jnp.pad(v, (0, side.size)))[:n])
    return plain.sharpened(state, rough, products)

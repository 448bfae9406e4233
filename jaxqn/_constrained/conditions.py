"""Derivatives of a constrained minimum, from the conditions in `kkt.py`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import FeasibleSet
from jaxqn._constrained import kkt
from jaxqn._constrained.kkt import ActiveSet
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import dot, max_norm, stop_gradient
from jaxqn._implicit import regularity
from jaxqn._implicit.change import arbitrary_change
from jaxqn._implicit.nan_tangents import detached_unless
from jaxqn._implicit.rule import Conditions, Inverse
from jaxqn._linalg import Map
from jaxqn._tracing.modes import Mode, mode_for


@dataclasses.dataclass
class KKTConditions(Conditions):
    """w is (x, λ). Its two parts make one vector for the linear algebra."""

    def __post_init__(self) -> None:
        self.side, self.n = kkt.upper_side(self.answer.state.duals), self.x.size

    def __call__(self, w: Any, theta: list[Array]) -> Array:
        return kkt.conditions(self.answer.at(theta), self.side, *w)

    def unknowns(self, x: Array, multipliers: Array, theta: list[Array]) -> tuple[Array, Array]:
        return x, multipliers

    def _parts(self, w: Array) -> tuple[Array, Array]:
        return w[: self.n], w[self.n :]

    def mode(self) -> Mode:
        both = lambda w, theta: (self(w, theta), self.outputs(w[0], theta))
        w, guard = (self.x, self.answer.multipliers), self.answer.objective.guard
        return mode_for(both, w, self.answer.theta, guard=guard)

    def value_tangent(self, solved: Array) -> Array:
        """That of the Lagrangian at a fixed w."""
        answer = self.answer
        x, multipliers, theta = detached_unless(solved, (self.x, answer.multipliers, answer.theta))
        force = jnp.nan_to_num(self((x, multipliers), theta)[: self.n])
        pressed = jnp.where(answer.state.feasible.binding(x, force), force, 0)
        moved = answer.change.zero_unless(solved)[1].binding_bound(jnp.zeros_like(x), force)

        def lagrangian(theta: list[Array]) -> Array:
            problem = answer.at(theta)
            return problem.value(x) + dot(multipliers, kkt.slack(problem, self.side, x))

        return jnp.sum(pressed * moved) + answer.slope(lagrangian, solved)

    def inverse(self, mode: Mode) -> Inverse:
        answer, (point, multipliers, problem) = self.answer, stop_gradient(self.answer[1:4])
        constant = answer._replace(point=point, multipliers=multipliers, objective=problem)
        active, K, solve, force, regular = type(self)(constant)._examined(mode)
        eps, box, x = answer.state.setup.eps, answer.state.feasible, point.x

        def held(w: Any, d_bounds: FeasibleSet) -> Any:
            dx = d_bounds.binding_bound(jnp.zeros_like(x), force)
            at_bound = ~active.free[: self.n] & kkt.moving(answer.state)
            return jnp.where(at_bound, dx, 0), jnp.zeros_like(multipliers)

        def solved(G: Callable, w: Any, pull: Array, d_bounds: FeasibleSet, ok: Array) -> Any:
            def checked(forwards: bool, _: Any, sides: tuple[Array, Array]) -> tuple[Array, Array]:
                z = solve(b := sides[0])
                kink = forwards and jnp.any(active.leaves(K, z, sides[1], eps))
                z = jnp.where(active.misses(K, z, b, eps) | kink, jnp.nan, z)
                return jnp.where(ok & active.free, z, b), sides[1]

            nearer = d_bounds.binding_bound(box.nearer_side(x), jnp.zeros_like(x))
            push = jnp.where(active.weak, jnp.append(nearer, pull[self.n :]), 0)
            product = active.restricted(mode.hessian(lambda w: G(self._parts(w)), jnp.append(*w)))
            dw, _ = lax.custom_linear_solve(
                lambda pair: (product(pair[0]), pair[1]),
                (jnp.where(active.free, -pull, 0), push),
                functools.partial(checked, True),
                functools.partial(checked, False),
                symmetric=True,
            )
            return self._parts(jnp.where(active.free, dw, 0))

        return Inverse(regular, held, solved)

    def stored(self) -> tuple[Map, Map] | None:
        """K and the norms of its scaled rows, if the algorithm has stored the matrix."""
        return None

    def solver(self, active: ActiveSet, K: Map) -> Map:
        return active.solver(K, self.answer.state.setup.eps, self.answer.options)

    def _examined(self, mode: Mode) -> tuple[ActiveSet, Map, Map, Array, Array]:
        """The active set, K and its inverse, the force on x, and whether a derivative exists.

        It does if a known change of x is recovered from K at a point within the error of w, and if
        θ moves no weak row that the others leave free to move.
        """
        state = self.answer.state
        theta = self.answer.theta
        w = jnp.append(self.x, self.answer.multipliers)
        eps = state.setup.eps
        conditions = lambda w, theta: self(self._parts(w), theta)
        G = lambda w: conditions(w, theta)
        residual, (K, norms) = G(w), self.stored() or (mode.hessian(G, w), None)
        active = ActiveSet.of(state, residual[: self.n], K, norms)
        solve, scale = self.solver(active, K), active.used_scale
        # Only after Newton's step is w near enough the answer to tell which rows are weak.
        newton = -solve(residual)
        truly = active.after(state, residual[: self.n], K, newton)
        active, settled = active._replace(weak=truly.weak), jnp.all(truly.free == active.free)
        shift = 4 * eps * w * arbitrary(w, 1) + regularity.exactness(state) * newton
        near = w + jnp.where(active.free, shift, 0)
        near = near.at[: self.n].set(state.feasible.project(near[: self.n]))
        known = jnp.where(active.is_x, scale * arbitrary(w, 2), 0)
        d_theta = [arbitrary_change(a, seed) for seed, a in enumerate(theta)]
        pull = mode.jvp(conditions, (w, theta), (jnp.zeros_like(w), d_theta))[1]
        force = jnp.where(active.is_x, arbitrary(w, 3) / active.scale, 0)
        pushes = (jnp.where(jnp.any(active.weak), b, 0) for b in (force, -pull))
        found, forced, moved = lax.map(solve, jnp.stack([mode.hessian(G, near)(known), *pushes]))
        error = max_norm(jnp.where(active.is_x, (found - known) / active.scale, 0))
        loose = active.leaves(K, forced, jnp.zeros_like(w), eps)
        driven = active.leaves(K, moved, jnp.where(active.is_x, 0, pull), eps)
        kink = jnp.any(loose & (driven | self.answer.change.moves_bounds))
        return (
            active,
            K,
            solve,
            residual[: self.n],
            (error <= regularity.RESOLVED) & settled & ~kink,
        )

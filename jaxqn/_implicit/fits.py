"""The optimality conditions of a fit, with its weighted residuals e = ωr as unknowns of their own:

    G(x, e) = (Jᵀ(ρ′r − ω²r + ωe), ωr − e) = 0.

That holds for any constant ω. Their Jacobian is the augmented system of A = ωJ, so ω² is the
weight that the loss gives each row in the Hessian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import barrier, divide, two_norm
from jaxqn._implicit.change import arbitrary_change
from jaxqn._implicit.options import Implicit
from jaxqn._linalg import Inverse, Preconditioner, augmented, iteration_budget
from jaxqn._linalg.augmented import Pair, Squares
from jaxqn._objectives.objective import Objective
from jaxqn._objectives.squares import SumOfSquares
from jaxqn._solver.state import QNState
from jaxqn._tracing import chain_rule
from jaxqn._tracing.modes import Mode

# The share by which the error of x may change a derivative.
_STEADY = 1e-2


class FitConditions(NamedTuple):
    """As functions of the constants θ that vary."""

    objective: Any
    varying: list[int]
    omega: Array | None  # with a robust loss

    @classmethod
    def of(cls, objective: Objective, varying: list[int], x: Array) -> "FitConditions | None":
        """None unless it is a fit whose J has products in both modes."""
        objective, x = lax.stop_gradient((objective, x))
        if not (isinstance(objective, SumOfSquares) and objective.has_products):
            return None
        weights = objective.values_at(x).weights
        return cls(objective, varying, weights and jnp.sqrt(jnp.maximum(weights[1], 0)))

    def _residuals(self, x: Array, theta: list[Array]) -> tuple[Array, Array | None]:
        """r, and ρ′."""
        values = self.objective.replaced(self.varying, theta).values_at(x)
        return values.r, values.weights and values.weights[0]

    def _weighted(self, rows: Array) -> Array:
        return rows if self.omega is None else self.omega * rows

    def residuals(self, x: Array, theta: list[Array]) -> Array:
        return self._weighted(self._residuals(x, theta)[0]).astype(x.dtype)

    def __call__(self, w: Pair, theta: list[Array]) -> Pair:
        x, e = w
        r, pull, slope = jax.vjp(lambda x: self._residuals(x, theta), x, has_aux=True)
        force = self._weighted(e)
        if self.omega is not None and slope is not None:
            force += (slope - self.omega**2) * r
        (g,) = chain_rule.guarded(pull, self.objective.guard)(force.astype(r.dtype))
        return g, self._weighted(r).astype(x.dtype) - e

    def columns(self, x: Array) -> Array:
        """Aᵀ."""
        columns = self.objective.jacobian(x)[0]
        return (columns if self.omega is None else columns * self.omega[None]).astype(x.dtype)


class Fit:
    """The conditions at the answer x, and their Jacobian in the `free` variables."""

    def __init__(self, conditions: FitConditions, x: Array, free: Array, mode: Mode) -> None:
        self.conditions, self.mode = conditions, mode
        self.theta = conditions.objective.parameters(conditions.varying)
        self.w = x, conditions.residuals(x, self.theta)
        K = restricted(mode.hessian(lambda w: conditions(w, self.theta), self.w), free)
        no_z, no_u = jax.tree.map(jnp.zeros_like, self.w)
        self.squares = Squares(
            push=lambda z: K((z, no_u))[1],
            pull=lambda u: K((no_z, u))[0],
            rest=lambda z: K((z, no_u))[0],
        )

    def solver(
        self,
        state: QNState,
        inverse: Inverse,
        root_diagonal: Array,
        factor: Preconditioner | None,
        holds_jacobian: bool,
        options: Implicit,
    ) -> augmented.Solver:
        """It is wanted where the Hessian's own `inverse` is not safe."""
        x, eps, wanted = self.w[0], state.setup.eps, inverse.ill_conditioned
        if holds_jacobian and options.direct is not False:
            columns = lambda: self.conditions.columns(x)
            return augmented.factored(columns, self.squares.rest, root_diagonal > 0, eps, wanted)
        budget = options.max_iter or iteration_budget(x.size)
        wanted &= inverse.found | (factor is not None)
        rough = factor and factor.apply
        return augmented.refined(
            self.squares, root_diagonal, rough, inverse.weak, eps, budget, wanted
        )

    def is_steady(
        self,
        solver: augmented.Solver,
        root_diagonal: Array,
        reach: Array,
        nearby: Callable[[Array], Array],
        exact: Array,
    ) -> Array:
        """Whether derivatives are the same at a point within the error of x.

        The error is Newton's step if x is to be `exact`, and the last digits that `nearby` changes.
        Two derivatives are tried as one: a known change of x, and that under an arbitrary dθ, as a
        share of its own size or of x's `reach`.
        """
        (x, e), used = self.w, root_diagonal > 0
        d_theta = [arbitrary_change(a, seed) for seed, a in enumerate(self.theta)]
        size = lambda z: two_norm(root_diagonal * z)

        def solve(sides: Pair) -> Pair:
            return solver.solve((jnp.where(used, sides[0], 0), sides[1]), solver.resolved)[0]

        def response(w: Pair, dx: Array, share: Array) -> Pair:
            tangents = (dx, jnp.zeros_like(e)), [share.astype(a.dtype) * a for a in d_theta]
            return barrier(self.mode.jvp(self.conditions.__call__, (w, self.theta), tangents)[1])

        both = lambda a, b: jax.tree.map(lambda *parts: jnp.stack(parts), a, b)
        push = response(self.w, jnp.zeros_like(x), jnp.ones_like(reach))
        residual = self.conditions((x, jnp.zeros_like(e)), self.theta)
        (back, moved), (left, _) = lax.map(solve, both(residual, push))
        step = jnp.where(solver.resolved, -exact * back, 0)
        near = nearby(step), jnp.where(exact > 0, -left, e)
        known, share = divide(arbitrary(x, 2), root_diagonal), divide(1.0, size(moved) + reach)
        responses = lax.map(lambda w: response(w, known, share), both(near, self.w))
        change, _ = solve(jax.tree.map(lambda a: a[0] - a[1], responses))
        return solver.resolved & (size(change) <= _STEADY)


def restricted(K: Callable[[Any], Any], free: Array) -> Callable[[Any], Any]:
    """A product with pairs, in the `free` entries of their first part."""
    keep = lambda w: (jnp.where(free, w[0], 0), w[1])
    return lambda w: keep(K(keep(w)))

"""The conditions at a minimum in a box: g(x, θ) = 0 in the free variables."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arithmetic import stop_gradient
from jaxqn._implicit import fits, regularity
from jaxqn._implicit.change import arbitrary_change
from jaxqn._implicit.nan_tangents import detached_unless
from jaxqn._implicit.rule import Conditions, Inverse
from jaxqn._implicit.symmetry import Minimum
from jaxqn._tracing.modes import Mode


@dataclasses.dataclass
class Stationarity(Conditions):
    """The unknowns are x and, for a fit, its residuals."""

    hints: regularity.Hints

    def __post_init__(self) -> None:
        point, answer = self.answer.point, self.answer
        self._x = answer.feasible.off_infinite_slopes(point.x, point.g)
        self._fit = fits.FitConditions.of(answer.objective, answer.change.varying, self._x)

    @property
    def x(self) -> Array:
        return self._x

    def __call__(self, w: Any, theta: list[Array]) -> Any:
        if self._fit:
            return self._fit._replace(objective=self.answer.objective)(w, theta)
        return self.outputs(w[0], theta)[0], ()

    def unknowns(self, x: Array, multipliers: None, theta: list[Array]) -> tuple[Array, Any]:
        fit = self._fit and self._fit._replace(objective=self.answer.objective)
        return x, fit.residuals(x, theta) if fit else ()

    def value_tangent(self, solved: Array) -> Array:
        """To first order f does not change with the free variables."""
        answer, feasible = self.answer, self.answer.feasible
        x, g = detached_unless(solved, (self.x, answer.point.g))
        pressed = jnp.where(feasible.blocks(x, -g), jnp.nan_to_num(g), 0)
        moved = answer.change.zero_unless(solved)[1].binding_bound(feasible.active(x), g)
        return jnp.sum(pressed * moved) + answer.slope(lambda t: answer.at(t).value(x), solved)

    def inverse(self, mode: Mode) -> Inverse:
        free, solve, regular = self._hessian(mode)
        state, total = self.answer.state, self.answer.change.total

        def held(w: Any, d_bounds: FeasibleSet) -> Any:
            dx = d_bounds.binding_bound(state.feasible.active(w[0]), state.point.g)
            return jnp.where(free, 0, dx), jax.tree.map(jnp.zeros_like, w[1])

        def solved(G: Callable, w: Any, pull: Any, *_: Any) -> Any:
            sides = jnp.where(free, pull[0], 0), pull[1]
            if self._fit:  # older JAX transposes the solve only if both depend on the tangents
                sides = jax.tree.map(lambda side: jnp.where(False, total, side), sides)
            K, sides = fits.restricted(mode.hessian(G, w), free), jax.tree.map(jnp.negative, sides)
            dx, de = lax.custom_linear_solve(K, sides, lambda _, b: solve(b), symmetric=True)
            return jnp.where(free, dx, 0), de

        return Inverse(regular, held, solved, stationary=free)

    def _hessian(self, mode: Mode) -> regularity.Hessian:
        state, options = self.answer.state, self.answer.options
        x, objective = stop_gradient((self.x, self.answer.objective))
        answer = self.answer._replace(objective=objective)

        def response(x: Array, dx: Array, t: Array) -> tuple[Array, Array]:
            theta = answer.theta
            d_theta = [t.astype(a.dtype) * arbitrary_change(a, k) for k, a in enumerate(theta)]
            return mode.jvp(lambda x, theta: answer.at(theta)(x).g, (x, theta), (dx, d_theta))

        gradient = lambda x: objective(x).g
        minimum = Minimum(x, state.feasible, gradient, response, state.setup.eps)
        fit = self._fit and functools.partial(fits.Fit, self._fit, x, mode=mode)
        product_at = functools.partial(mode.hessian, gradient)
        return regularity.invert(state, minimum, product_at, fit, self.hints, options)

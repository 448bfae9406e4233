"""The conditions at a root: r(x, θ) = 0."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arithmetic import stop_gradient
from jaxqn._equations.inverse import inverse_at_root
from jaxqn._implicit.change import NO_FIRST
from jaxqn._implicit.rule import Conditions, Inverse
from jaxqn._tracing.modes import Mode, mode_for


@dataclasses.dataclass
class RootConditions(Conditions):
    refusal = NO_FIRST

    def __call__(self, w: Any, theta: list[Array]) -> Array:
        return self.answer.at(theta).residuals(w[0])

    def unknowns(self, x: Array, multipliers: None, theta: list[Array]) -> tuple[Array, Any]:
        return x, ()

    def value_tangent(self, solved: Array) -> Array:
        return jnp.zeros_like(self.answer.point.f)

    def outputs(self, x: Array, theta: list[Array]) -> Any:
        has_aux = jax.tree.leaves(aux := self.answer.point.output[1])
        return jnp.zeros_like(x), self.answer.at(theta).model.values(x)[1] if has_aux else aux

    def mode(self) -> Mode:
        values = lambda x, theta: self.answer.at(theta).model.values(x)
        return mode_for(values, self.x, self.answer.theta, guard=self.answer.objective.guard)

    def inverse(self, mode: Mode) -> Inverse:
        system = stop_gradient(self.answer.objective)
        J = inverse_at_root(self.answer.state, system, self.answer.options)

        def solve(G: Callable, w: Any, pull: Array, _: FeasibleSet, ok: Array) -> Any:
            product = lambda v: mode.jvp(G, (w,), ((v, ()),))[1]
            if_ok = lambda solve: lambda _, b: jnp.where(ok, solve(jnp.where(ok, b, 0)), b)
            transposed = if_ok(J.transposed) if system.model.has_reverse else None
            return lax.custom_linear_solve(product, -pull, if_ok(J.solve), transposed), ()

        return Inverse(J.regular, lambda w, _: (jnp.zeros_like(w[0]), ()), solve)

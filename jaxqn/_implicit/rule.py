"""The one derivative rule. An answer w solves G(w, θ) = 0, so ∂G/∂w·dw = −∂G/∂θ·dθ.

Each algorithm supplies its `Conditions`. Entries of w that a bound holds follow that bound.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arithmetic import stop_gradient
from jaxqn._core.precision import full_precision
from jaxqn._core.status import succeeded
from jaxqn._implicit.change import NO_FIRST, NO_SECOND, Change
from jaxqn._implicit.nan_tangents import detached_unless, nan_unless
from jaxqn._implicit.options import Implicit
from jaxqn._implicit.refusal import refused
from jaxqn._objectives.objective import Objective
from jaxqn._solver.state import QNState, replace
from jaxqn._tracing.modes import Mode, NoDerivative, deferred, mode_for


class Answer(NamedTuple):
    """An ended solve under a derivative."""

    state: Any  # which is constant
    point: Any  # and these, which have derivatives of their own
    multipliers: Any
    objective: Any
    feasible: FeasibleSet
    change: Change
    options: Implicit

    @property
    def theta(self) -> list[Array]:
        return self.objective.parameters(self.change.varying)

    def at(self, theta: list[Array]) -> Any:
        return self.objective.replaced(self.change.varying, theta)

    def slope(self, value: Callable[[list], Array], solved: Array) -> Array | int:
        """The change of a function of θ, which needs no second derivative."""
        if not (theta := detached_unless(solved, self.theta)):
            return 0
        try:
            mode = mode_for(value, theta, guard=self.objective.guard)
        except NoDerivative as error:
            raise TypeError(NO_FIRST.format(error)) from error
        return mode.jvp(value, (theta,), (self.change.zero_unless(solved)[0],))[1]


class Inverse(NamedTuple):
    """Of ∂G/∂w, at the answer."""

    regular: Array  # it gives the true derivative
    held: Callable[[Any, FeasibleSet], Any]  # of w and the bounds' change: the dw that they force
    # Of w ↦ G, w, the change of G under that dw and dθ, the bounds' change, and if all is well:
    # the rest of dw.
    solve: Callable[[Callable, Any, Any, FeasibleSet, Array], Any]
    stationary: Any = False  # the entries of the gradient that stay 0


@dataclasses.dataclass
class Conditions(abc.ABC):
    answer: Answer
    refusal: ClassVar[str] = NO_SECOND

    @property
    def x(self) -> Array:
        return self.answer.point.x

    @abc.abstractmethod
    def __call__(self, w: Any, theta: list[Array]) -> Any:
        """G."""

    @abc.abstractmethod
    def unknowns(self, x: Array, multipliers: Any, theta: list[Array]) -> tuple[Array, Any]:
        """w, which is x and any others."""

    @abc.abstractmethod
    def value_tangent(self, solved: Array) -> Array: ...

    @abc.abstractmethod
    def inverse(self, mode: Mode) -> Inverse: ...

    def outputs(self, x: Array, theta: list[Array]) -> Any:
        """The gradient and aux."""
        _, _, g, (_, aux) = self.answer.at(theta)(x)
        return g, aux

    def mode(self) -> Mode:
        return mode_for(self.outputs, self.x, self.answer.theta, guard=self.answer.objective.guard)


def differentiable(
    state: QNState, objective: Objective, feasible: FeasibleSet, options: Implicit
) -> QNState:
    """The state of an ended solve, with its point and multipliers functions of the problem."""
    point, multipliers = _answer(options, state, objective, feasible)
    duals = state.duals and state.duals._replace(multipliers=multipliers)
    return replace(state, point=point, duals=duals, feasible=feasible)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _answer(options: Implicit, state: QNState, objective: Objective, feasible: FeasibleSet) -> Any:
    return state.point, state.duals and state.duals.multipliers


@functools.partial(_answer.defjvp, symbolic_zeros=True)
@full_precision()
def _answer_jvp(options: Implicit, primals: Any, tangents: Any) -> tuple[Any, Any]:
    state, objective, feasible = primals
    point, multipliers = _answer(options, *primals)  # not the state's, so higher derivatives follow
    solved = succeeded(state.status) | (not options.require_success)
    change = Change.of(primals[1:], tangents[1:], point.x)
    answer = Answer(stop_gradient(state), point, multipliers, objective, feasible, change, options)
    conditions = state.setup.algorithm.conditions(answer)
    df = nan_unless(solved, conditions.value_tangent(solved), change.total)
    try:
        mode = conditions.mode()
    except NoDerivative as error:
        refuse = functools.partial(refused, change.total, conditions.refusal.format(error))
        moved = jax.tree.map(refuse, (point.x, multipliers, point[2], point.output[1]))
    else:
        moved = deferred(lambda: _tangents(conditions, mode, solved))
    dx, d_multipliers, dg, d_aux = moved
    d_point = type(point)(dx, df, dg, (df.astype(point.output[0].dtype), d_aux))
    return (point, multipliers), (d_point, d_multipliers)


def _tangents(G: Conditions, mode: Mode, solved: Array) -> tuple:
    """Of x, the multipliers, the gradient and aux."""
    answer, inverse = G.answer, G.inverse(mode)
    ok = solved & inverse.regular
    x, multipliers, theta = detached_unless(ok, (G.x, answer.multipliers, answer.theta))
    w, (d_theta, d_bounds) = G.unknowns(x, multipliers, theta), answer.change.zero_unless(ok)
    held = inverse.held(w, d_bounds)
    pull = mode.jvp(G, (w, theta), (held, d_theta))[1]
    free = inverse.solve(lambda w: G(w, theta), w, pull, d_bounds, ok)
    dx, d_others = jax.tree.map(jnp.add, held, free)
    dg, d_aux = mode.jvp(G.outputs, (x, theta), (dx, d_theta))[1]
    d_multipliers = None if multipliers is None else d_others
    tangents = dx, d_multipliers, jnp.where(inverse.stationary, 0, dg), d_aux
    return jax.tree.map(lambda t: nan_unless(ok, t, answer.change.total), tangents)

"""From the user's function, start and options to the solver's first state."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxqn._constrained import Constrained
from jaxqn._core import static
from jaxqn._core.fixed import Held
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.sharding import mesh_of
from jaxqn._equations import System
from jaxqn._inputs import equations, function, method_choice
from jaxqn._inputs.bounds import feasible_set, penalised, step_limit
from jaxqn._inputs.fixed import Mask, split
from jaxqn._inputs.options import Choices, Options
from jaxqn._inputs.variables import initial_matrix
from jaxqn._methods import DenseMethod
from jaxqn._solver import weight
from jaxqn._solver.driver import Start
from jaxqn._solver.loss import Loss
from jaxqn._solver.objective import Objective
from jaxqn._solver.state import QNState, Setup, Stepper


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """How a vector becomes the function's argument, and how its outputs become f."""

    fixed: Held
    loss: Loss | None
    layout: Layout = dataclasses.field(metadata={"static": True})
    choices: Choices
    bounded: bool = dataclasses.field(default=False, metadata={"static": True})  # and constrained

    def trace(self, fun: Callable[[PyTree], Any], x: Array) -> tuple[Objective, Any]:
        flags = self.choices.has_aux, self.choices.has_grad
        if kind := self.choices.equations:
            return function.trace_equations(fun, self.layout, x, flags[0], self.fixed, kind)
        trace = function.trace_constrained if self.choices.constrained else function.trace
        return trace(fun, self.layout, x, *flags, self.fixed, self.loss)

    @classmethod
    def of(cls, state: QNState, checked: bool = False) -> "Space":
        """That of a solve which has its stepper already, with default choices for any other."""
        setup = state.setup
        flags = setup.has_aux, setup.has_grad, setup.check or checked, setup.rows is not None
        choices = Choices(None, None, setup.norm, *flags, setup.equations)
        return cls(state.fixed, state.loss, setup.layout, choices)


class Posed(NamedTuple):
    """What follows from tracing the function."""

    setup: Setup
    objective: Objective
    shapes: Any  # of (value, aux)


def prepare(
    fun: Callable[[PyTree], Any], x0: PyTree, options: Options, keep_shape: bool = True
) -> tuple[Start, Objective]:
    space, x = space_of(x0, options, keep_shape)
    with function.noting_casts(x0, options.fixed.whole if options.fixed else ()):
        setup, objective, shapes = pose(fun, space, x)
    start = start_of(x0, options, space, x)
    start = start._replace(setup=setup, output=unevaluated(shapes), may_level=objective.may_level)
    return start, objective


def space_of(x0: PyTree, options: Options, keep_shape: bool = True) -> tuple[Space, Array]:
    """With x0 as a vector in it."""
    variables, fixed = split(x0, options.fixed)
    choices, loss, layout = options.choices, options.loss, Layout.of(variables)
    dense = isinstance(choices.method or method_choice.automatic(layout), DenseMethod)
    flat = dense or loss or options.fixed or choices.constrained or choices.equations
    if keep_shape and mesh_of(variables) and not flat:
        layout = layout.left_intact()
    bounded = choices.constrained and options.bounds is not None
    return Space(fixed, loss, layout, choices, bounded), layout.flatten(variables)


def pose(fun: Callable[[PyTree], Any], space: Space, x: Array) -> Posed:
    choices, (objective, shapes) = space.choices, space.trace(fun, x)
    layout, eps = space.layout, float(jnp.finfo(shapes[0].dtype).eps)
    if isinstance(objective, System) and choices.equations:
        setup = setup_of(equations.stepper_for(objective, choices.equations), space, objective.eps)
        return Posed(dataclasses.replace(setup, equations=choices.equations), objective, shapes)
    if not isinstance(objective, Constrained):
        stepper = method_choice.stepper_for(objective, layout, choices)
        return Posed(setup_of(stepper, space, eps), objective, shapes)
    stepper = method_choice.constrained_stepper(objective, layout, choices, space.bounded)
    setup = setup_of(stepper, space, max(eps, objective.layout.eps))
    return Posed(dataclasses.replace(setup, check=False, rows=objective.layout), objective, shapes)


def setup_of(stepper: Stepper, space: Space, value_eps: float) -> Setup:
    layout, choices, eps = space.layout, space.choices, max(space.layout.eps, value_eps)
    # Squares that underflow would pass for a perfect fit.
    least_f = float(jnp.finfo(layout.dtype).tiny) / eps if space.loss else 0.0
    flags = choices.has_aux, choices.has_grad, choices.check
    return Setup(stepper, layout, eps, choices.norm, *flags, least_f)


def start_of(x0: PyTree, options: Options, space: Space, x: Array) -> Start:
    """All of it that does not depend on the function: that is, but for `setup` and `output`."""
    layout, fixed = space.layout, space.fixed
    bounds = options.bounds and tuple(map(fixed.of_moving, options.bounds))
    criteria, feasible = options.criteria.typed(layout.dtype), feasible_set(bounds, layout, x)
    feasible = penalised(feasible, options.l1, fixed, layout, x)
    H0 = options.hess_inv0
    if static.hides_any(x0) and jax.tree.leaves(H0) and not jax.tree_util.all_leaves([H0]):
        H0 = static.hide_like(H0, jax.tree.structure(x0))
    if options.fixed and jax.tree.map(jnp.shape, H0) == jax.tree.map(jnp.shape, x0):
        H0 = fixed.variables(H0, fill=1)
    unknown: Any = None
    max_step = step_limit(options.max_step and fixed.of_moving(options.max_step), layout, x)
    H0 = initial_matrix(H0, layout)
    start = Start(unknown, criteria, feasible, x, H0, None, fixed, space.loss, max_step)
    return start._replace(weight=weight.first(space.loss, x))


def unevaluated(shapes: Any) -> Any:
    """What the result shows of (value, aux) if the objective is never evaluated."""
    return jnp.full((), jnp.inf, shapes[0].dtype), jax.tree.map(jnp.zeros_like, shapes[1])


def first_argument(x0: PyTree, mask: Mask | None) -> Partial:
    """What `fun` is called with at the start, as a function that can be traced."""
    return Partial(_at_start, x0, mask)


def current_argument(state: QNState) -> Partial:
    return Partial(_at, state.setup, state.fixed, state.point.x)


def _at_start(x0: PyTree, mask: Mask | None, *shift: Any) -> PyTree:
    return _merged(*split(x0, mask), *shift)


def _at(setup: Setup, fixed: Held, x: Array, *shift: Any) -> PyTree:
    return _merged(setup.layout.unflatten(x), fixed, *shift)


def _merged(variables: PyTree, fixed: Held, shift: Any = None) -> PyTree:
    if shift is not None:
        variables = jax.tree.map(lambda leaf: leaf + jnp.asarray(shift, leaf.dtype), variables)
    return static.reveal(fixed.merge(variables))


def objective_of(fun: Callable[[PyTree], Any], state: QNState) -> Objective:
    return Space.of(state).trace(fun, state.point.x)[0].weighted(state.weight)

"""From the user's function, start and options to the solver's first state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqn._bounds import FeasibleSet
from jaxqn._core import static
from jaxqn._core.engine import xp
from jaxqn._core.fixed import Held
from jaxqn._core.layout import Layout, PyTree, SplitLayout
from jaxqn._core.numpy_like import is_key
from jaxqn._core.sharding import mesh_of
from jaxqn._inputs import function, method_choice
from jaxqn._inputs.bounds import feasible_set, penalised, step_limit
from jaxqn._inputs.fixed import Mask, split
from jaxqn._inputs.function import Form
from jaxqn._inputs.options import Choices, Options
from jaxqn._inputs.variables import initial_matrix
from jaxqn._methods import DenseMethod
from jaxqn._objectives.objective import Objective
from jaxqn._solver import weight
from jaxqn._solver.origin import Start
from jaxqn._solver.state import QNState, Setup


def prepare(
    fun: Callable[[PyTree], Any], x0: PyTree, options: Options, keep_shape: bool = True
) -> tuple[Start, Objective]:
    """By tracing the function."""
    form, x = form_of(x0, options, keep_shape)
    with function.noting_casts(x0, options.fixed.whole if options.fixed else ()):
        objective = form.trace(fun, x, options.loss, options.choices.constrained)
    return start_of(x0, options, form, x, objective), objective


def form_of(x0: PyTree, options: Options, keep_shape: bool = True) -> tuple[Form, Array]:
    """With x0 as a vector in it."""
    variables, fixed = split(x0, options.fixed)
    choices = options.choices
    layout = (SplitLayout if choices.l1 and choices.constrained else Layout).of(variables)
    if keep_shape and mesh_of(variables) and choices.returns.kind == "value":
        dense = isinstance(choices.method or method_choice.automatic(layout), DenseMethod)
        layout = layout if dense or options.fixed or choices.constrained else layout.left_intact()
    return Form(fixed, layout, choices.returns), layout.flatten(variables)


def setup_of(objective: Objective, form: Form, choices: Choices) -> Setup:
    algorithm = method_choice.algorithm_for(objective, form.layout, choices)
    rows = objective.model.facts.layout if choices.constrained else None
    own = getattr(objective, "plain", objective)  # without any constraints
    returns = form.returns._replace(structure=own.model.facts.structure)  # if it is of use
    equations = objective.model.facts.layout if returns.is_system else None
    options = choices.norm, returns, choices.check
    return Setup(algorithm, form.layout, objective.value_eps, *options, rows, equations)


def box_of(options: Options, form: Form, x: Array) -> FeasibleSet:
    bounds = options.bounds and tuple(map(form.fixed.of_moving, options.bounds))
    return penalised(feasible_set(bounds, form.layout, x), options.l1, form.fixed, form.layout, x)


def start_of(x0: PyTree, options: Options, form: Form, x: Array, objective: Objective) -> Start:
    layout, fixed, setup = form.layout, form.fixed, setup_of(objective, form, options.choices)
    H0 = options.hess_inv0
    if static.hides_any(x0) and jax.tree.leaves(H0) and not jax.tree_util.all_leaves([H0]):
        H0 = static.hide_like(H0, jax.tree.structure(x0))
    if options.fixed and jax.tree.map(np.shape, H0) == jax.tree.map(np.shape, x0):
        H0 = fixed.variables(H0, fill=1)
    return Start(
        setup,
        options.criteria.typed(setup),
        box_of(options, form, x),
        x,
        initial_matrix(H0, layout),
        unevaluated(objective.shapes),
        fixed,
        options.loss,
        step_limit(options.max_step and fixed.of_moving(options.max_step), layout, x),
        objective.may_level,
        weight.first(options.loss, x),
        xp.zeros((), x.dtype) if objective.is_differenced else None,
    )


def unevaluated(shapes: Any) -> Any:
    """What the result shows of (value, aux) if the objective is never evaluated."""

    def blank(like: Any) -> Any:
        if not hasattr(like, "dtype"):  # a plain function may return anything
            return like
        return jnp.zeros_like(like) if is_key(like) else xp.zeros(like.shape, like.dtype)

    return xp.full((), xp.inf, shapes[0].dtype), jax.tree.map(blank, shapes[1])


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
        variables = jax.tree.map(lambda leaf: leaf + xp.asarray(shift, leaf.dtype), variables)
    return static.reveal(fixed.merge(variables))


def objective_of(fun: Callable[[PyTree], Any], state: QNState) -> Objective:
    return (
        Form.of(state)
        .trace(fun, state.point.x, state.loss, bool(state.duals))
        .weighted(state.weight)
    )

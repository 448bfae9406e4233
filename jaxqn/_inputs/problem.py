"""From the user's function, start and options to the solver's first state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxqn._core import static
from jaxqn._core.fixed import Held
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.sharding import mesh_of
from jaxqn._inputs import function, method_choice
from jaxqn._inputs.bounds import feasible_set
from jaxqn._inputs.fixed import Mask, split
from jaxqn._inputs.options import Options, typed
from jaxqn._inputs.variables import initial_matrix
from jaxqn._methods import DenseMethod
from jaxqn._solver.driver import Start
from jaxqn._solver.objective import Objective
from jaxqn._solver.state import QNState, Setup


def prepare(
    fun: Callable[[PyTree], Any], x0: PyTree, options: Options, keep_shape: bool = True
) -> tuple[Start, Objective]:
    variables, fixed = split(x0, options.fixed)
    choices, loss, layout = options.choices, options.loss, Layout.of(variables)
    dense = isinstance(choices.method or method_choice.automatic(layout), DenseMethod)
    if keep_shape and mesh_of(variables) and not (dense or loss or options.fixed):
        layout = layout.left_intact()
    x = layout.flatten(variables)
    with function.noting_casts(x0, options.fixed.whole if options.fixed else ()):
        objective, (value, aux) = function.trace(
            fun, layout, x, choices.has_aux, choices.has_grad, fixed, loss
        )
    stepper = method_choice.stepper_for(objective, layout, choices.method, choices.line_search)
    eps = max(layout.eps, float(jnp.finfo(value.dtype).eps))
    # Squares that underflow would pass for a perfect fit.
    least_f = float(jnp.finfo(x.dtype).tiny) / eps if loss else 0.0
    flags = choices.has_aux, choices.has_grad, choices.check
    setup = Setup(stepper, layout, eps, choices.norm, *flags, least_f)
    # What the result shows if the objective is never evaluated.
    output = jnp.full((), jnp.inf, value.dtype), jax.tree.map(jnp.zeros_like, aux)
    bounds = options.bounds and tuple(map(fixed.of_moving, options.bounds))
    criteria, feasible = typed(options.criteria, layout.dtype), feasible_set(bounds, layout, x)
    H0 = options.hess_inv0
    if static.hides_any(x0) and jax.tree.leaves(H0) and not jax.tree_util.all_leaves([H0]):
        H0 = static.hide_like(H0, jax.tree.structure(x0))
    if options.fixed and jax.tree.map(jnp.shape, H0) == jax.tree.map(jnp.shape, x0):
        H0 = fixed.variables(H0, fill=1)
    start = Start(setup, criteria, feasible, x, initial_matrix(H0, layout), output, fixed, loss)
    return start, objective


def first_argument(x0: PyTree, mask: Mask | None) -> Partial:
    """What `fun` is called with at the start, as a function that can be traced."""
    return Partial(_at_start, x0, mask)


def current_argument(state: QNState) -> Partial:
    return Partial(_at, state.setup, state.fixed, state.point.x)


def _at_start(x0: PyTree, mask: Mask | None) -> PyTree:
    variables, fixed = split(x0, mask)
    return static.reveal(fixed.merge(variables))


def _at(setup: Setup, fixed: Held, x: jax.Array) -> PyTree:
    return static.reveal(fixed.merge(setup.layout.unflatten(x)))


def objective_of(fun: Callable[[PyTree], Any], state: QNState) -> Objective:
    setup, x = state.setup, state.point.x
    return function.trace(
        fun, setup.layout, x, setup.has_aux, setup.has_grad, state.fixed, state.loss
    )[0]

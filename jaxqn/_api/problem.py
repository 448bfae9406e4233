"""From the user's function, start and options to the solver's first state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._api import choice, function
from jaxqn._api.bounds import region_of
from jaxqn._api.options import Options, typed
from jaxqn._api.variables import initial_matrix
from jaxqn._bounds import Region
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.sharding import mesh_of
from jaxqn._methods import DenseMethod
from jaxqn._solver import iteration
from jaxqn._solver.objective import Objective
from jaxqn._solver.state import Limits, QNState, Setup


class Start(NamedTuple):
    """`iteration.start`'s arguments. They are small, so a batch of them is too."""

    setup: Setup
    limits: Limits
    region: Region
    x: Array
    H0: Array | None
    output: Any

    def state(self) -> QNState:
        return iteration.start(*self)


def prepare(
    fun: Callable[[PyTree], Any], x0: PyTree, options: Options, keep_shape: bool = True
) -> tuple[Start, Objective]:
    choices, layout = options.choices, Layout.of(x0)
    dense = isinstance(choices.method or choice.automatic(layout), DenseMethod)
    if keep_shape and mesh_of(x0) and not dense:
        layout = layout.left_intact()
    x = layout.flatten(x0)
    objective, (value, aux) = function.trace(fun, layout, x, choices.has_aux, choices.has_grad)
    # Much data may turn "auto" to a dense method, but that needs a flat x.
    data_size = 0 if layout.intact else sum(constant.size for constant in objective.constants)
    method, line_search = choice.choose(choices.method, choices.line_search, layout, data_size)
    eps = max(layout.eps, float(jnp.finfo(value.dtype).eps))
    setup = Setup(method, line_search, layout, eps, choices.norm, choices.has_aux, choices.has_grad)
    # What the result shows if the objective is never evaluated.
    output = jnp.full((), jnp.inf, value.dtype), jax.tree.map(jnp.zeros_like, aux)
    limits, region = typed(options.limits, layout.dtype), region_of(options.bounds, layout, x)
    H0 = initial_matrix(options.hess_inv0, layout)
    return Start(setup, limits, region, x, H0, output), objective


def objective_of(fun: Callable[[PyTree], Any], state: QNState) -> Objective:
    setup = state.setup
    return function.trace(fun, setup.layout, state.point.x, setup.has_aux, setup.has_grad)[0]

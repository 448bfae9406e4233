"""`init` and `step`, for users who own the loop."""

from collections.abc import Callable
from typing import Any

from jax import lax

from jaxqn._api.minimize import read_options
from jaxqn._api.resume import check_state, with_jac
from jaxqn._core.layout import PyTree
from jaxqn._inputs.constraints import joined, listed
from jaxqn._inputs.function import check_function
from jaxqn._inputs.options import Options
from jaxqn._inputs.problem import current_argument, first_argument, objective_of, prepare
from jaxqn._inputs.structure import with_structure
from jaxqn._inputs.variables import read_variables
from jaxqn._objectives.objective import Objective
from jaxqn._runtime.cache import compiled
from jaxqn._runtime.settings import own_settings
from jaxqn._solver import loop
from jaxqn._solver.state import QNState


@own_settings
def init(fun: Callable[..., Any], x0: PyTree, args: Any = (), **options: Any) -> QNState:
    """Evaluate `fun` at x0, and return the state from which `step` goes on.

    Takes the options of `minimize`, but not those that report on a whole solve: `covariance`,
    `history`, `progress`, `callback` and `implicit`. With `solver=jaxqn.root` or
    `jaxqn.fixed_point`, it takes their options and begins such a solve.

        >>> fun = lambda x: jnp.sum((x - 3) ** 2)
        >>> state = jaxqn.init(fun, jnp.zeros(2))
        >>> while not state.done:
        ...     state = jaxqn.step(fun, state)
        >>> print(jnp.allclose(state.x, 3))
        True
    """
    check_function(fun, x0)
    x0 = read_variables(x0, options.get("fixed"))
    options["constraints"] = listed(options.get("constraints")) or None
    read = with_structure(read_options(x0, options), fun, args, x0, options["constraints"])
    fun = joined(fun, options["constraints"])
    return compiled(_init, fun, args, first_argument(x0, read.fixed), x0, read)


@own_settings
def step(
    fun: Callable[..., Any], state: QNState, args: Any = (), *, constraints: Any = ()
) -> QNState:
    """Evaluate `fun` once: one pass of the loop inside `minimize`.

    `state.x` moves when the line search accepts the trial. A state that is done comes back
    unchanged, so a fixed number of steps in `lax.scan` is safe, and can be differentiated
    if there are no constraints. Pass those of `init` again.
    """
    check_function(fun, state)
    check_state(state, constraints := listed(constraints))
    state = with_jac(state, False)
    return compiled(_step, joined(fun, constraints), args, current_argument(state), state)


def _init(fun: Callable, x0: PyTree, options: Options) -> QNState:
    start, objective = prepare(fun, x0, options)
    return _unless_done(start.state(), objective)


def _step(fun: Callable, state: QNState) -> QNState:
    return _unless_done(state, objective_of(fun, state))


def _unless_done(state: QNState, objective: Objective) -> QNState:
    return lax.cond(state.done, lambda state, _: state, loop.step, state, objective)

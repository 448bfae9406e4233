"""`resume`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn._api.launch import launch, run
from jaxqn._api.result import Result
from jaxqn._implicit import Implicit
from jaxqn._inputs import slips
from jaxqn._inputs.function import check_function
from jaxqn._inputs.options import Reporting, read_criteria, typed
from jaxqn._inputs.problem import current_argument, objective_of
from jaxqn._runtime.callback import Iterate, Listener
from jaxqn._solver import driver
from jaxqn._solver.state import QNState, StoppingCriteria


@slips.with_hints
def resume(
    fun: Callable[..., Any],
    state: QNState,
    args: Any = (),
    *,
    warm_start: bool = False,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    max_evals: ArrayLike | None = None,
    covariance: bool | str = False,
    history: bool | int = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    implicit: Implicit | None = None,
) -> Result:
    """Go on from `result.state`, or from a state of `init` and `step`.

    A solve that its budget or its callback ended takes the same iterates as an unbroken run. One
    evaluation, which `nfev` leaves out, first checks that `fun` and `args` give the same value and
    gradient. If not, or with `warm_start=True`, or if the solve ended for another reason, it
    begins anew from its point and keeps only its inverse Hessian.

    The method, the bounds, what is fixed and any tolerance not given here stay as they were.
    `max_iter` and `max_evals` count from now, and `nit` and `nfev` from the very start. After
    `least_squares`, `fun` is the function that returns the residuals.
    """
    check_function(fun, state)
    check_state(state)
    criteria = read_criteria(gtol, ftol, xtol, max_iter, max_evals)
    reporting = Reporting.read(history, progress, implicit, max_iter, covariance)
    inputs = current_argument(state), state, bool(warm_start), criteria, reporting
    return launch(_resume, fun, args, inputs, reporting, callback)


def check_state(state: object) -> None:
    if not isinstance(state, QNState):
        raise TypeError(
            f"state must be the QNState of result.state or jaxqn.init, not {type(state)}."
        )


def _resume(
    fun: Callable,
    state: QNState,
    warm_start: Array,
    criteria: StoppingCriteria,
    reporting: Reporting,
    listener: Listener | None,
) -> Result:
    criteria = typed(criteria, state.point.x.dtype)
    state = replace(state, criteria=state.criteria.extended(criteria, state.nit, state.nfev))
    objective = objective_of(fun, state)
    here = lax.stop_gradient(objective)(lax.stop_gradient(state.point.x))
    point = state.point._replace(output=(state.fun, here.output[1]))
    changed = warm_start | ~driver.agrees(state, here)
    state = driver.reopen(replace(state, point=point), changed)
    return run(lambda state: state, state, objective, reporting, listener)

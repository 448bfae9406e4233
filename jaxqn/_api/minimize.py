"""`minimize` and `resume`."""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn._api.result import Result
from jaxqn._bounds import FeasibleSet
from jaxqn._core import static
from jaxqn._core.layout import PyTree
from jaxqn._core.sharding import mesh_of, sharded_like
from jaxqn._implicit import Implicit, covariance, differentiable
from jaxqn._inputs import slips
from jaxqn._inputs.function import check_function
from jaxqn._inputs.options import Options, Reporting, read_criteria, typed
from jaxqn._inputs.problem import current_argument, first_argument, objective_of, prepare
from jaxqn._inputs.variables import read_variables
from jaxqn._line_search import LineSearch
from jaxqn._methods import Method
from jaxqn._runtime import batching, capacity
from jaxqn._runtime.cache import compiled
from jaxqn._runtime.callback import Iterate, Listener, listening
from jaxqn._runtime.progress_bar import ProgressBar
from jaxqn._solver import iteration, loop
from jaxqn._solver.iteration import Start
from jaxqn._solver.objective import Objective
from jaxqn._solver.state import QNState, StoppingCriteria

Output = TypeVar("Output")


@slips.with_hints
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: str | Method = "auto",
    line_search: LineSearch | None = None,
    bounds: Any = None,
    fixed: Any = None,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    norm: float = math.inf,
    max_iter: ArrayLike | None = None,
    max_evals: ArrayLike | None = None,
    has_aux: bool = False,
    has_grad: bool = False,
    hess_inv0: PyTree = None,
    covariance: bool = False,
    history: bool | int = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    implicit: Implicit | None = None,
) -> Result:
    """Minimise a smooth function. Works eagerly, and under jit, vmap and differentiation.

        >>> result = jaxqn.minimize(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2))
        >>> print(jnp.allclose(result.x, 3), result.success)
        True True

    Outside `jax.jit`, each call traces `fun`, and compiles only if it computes something new.
    New values in `args`, or in the arrays that `fun` captures, need no compiling.

    Args:
        fun: `fun(x, *args)`, returning a real scalar.
        x0: The start: any pytree of real or complex arrays. Integers become floats. Leaves
            that are no numbers, such as functions, strings, bools and PRNG keys, pass through.
        args: Further arguments of `fun`; anything but a tuple is one argument. Arrays and
            numbers are traced. Other leaves, such as strings, bools and enums, are static.
        method: A name in any letter case, or an object such as `LBFGS(memory=20)`.
            "auto" chooses by size.
        line_search: `Zoom(...)` or `Backtracking(...)`. None is the method's own choice.
        bounds: `(lower, upper)`, each a scalar or a pytree like x0. None or inf is open.
        fixed: Bools, in a pytree like x0 or a prefix of it, for what keeps its value from x0.
            An array of bools fixes single entries.
        gtol: Stop when the norm of the (projected) gradient is at most this. None solves as far
            as the dtype allows, whatever the units of f.
        ftol: Also stop when a step lowers f by at most `ftol·|f|`.
        xtol: Also stop when a step changes no component by more than about `xtol·|x|`.
        norm: The norm for `gtol`: `math.inf`, 2, or any order of `jnp.linalg.norm`.
        max_iter: The most iterations. None is 10,000, unless `max_evals` is given.
        max_evals: The most evaluations. Budgets, tolerances and bounds may be traced.
        has_aux: `fun` returns `(value, aux)`.
        has_grad: `fun` returns its own gradient as `jax.value_and_grad` would:
            `(value, gradient)`, or `((value, aux), gradient)`.
        hess_inv0: A positive-definite first inverse Hessian: a scalar, a diagonal or a matrix.
        covariance: Give `result.covariance` and `result.stderr`, from the inverse of the true
            Hessian. That is right if `fun` is a negative log-likelihood.
        history: Record the value, gradient norm and step of each iteration. An int sets the
            number of entries; True takes it from `max_iter`.
        progress: Show a live progress bar. This calls the host at each evaluation.
        callback: `callback(now)` runs after each iteration, under jit too. `now` has `x`, `fun`,
            `grad`, `nit` and `nfev`. A true return ends the solve, with the status STOPPED.
        implicit: An `Implicit(...)`, to change how derivatives of the result are computed.

    Returns:
        A `Result`. A solve that fails raises nothing: check `result.success`.
    """
    check_function(fun, x0)
    x0 = read_variables(x0, fixed)
    options = Options.read(
        x0, method=method, line_search=line_search, bounds=bounds, gtol=gtol, ftol=ftol,
        xtol=xtol, norm=norm, max_iter=max_iter, max_evals=max_evals, has_aux=has_aux,
        has_grad=has_grad, hess_inv0=hess_inv0, fixed=fixed,
    )  # fmt: skip
    reporting = Reporting.read(history, progress, implicit, max_iter, covariance)
    return solve(fun, args, x0, options, reporting, callback)


_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(minimize).parameters.items()
    if name != "x0" and name in inspect.signature(Options.read).parameters
}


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


def read_options(x0: PyTree, given: dict[str, Any]) -> Options:
    """The options of a call that takes those of `minimize`, with its defaults."""
    slips.check_keywords(given, [*_DEFAULTS, "loss"])
    return Options.read(x0, **_DEFAULTS | given)


def check_state(state: object) -> None:
    if not isinstance(state, QNState):
        raise TypeError(
            f"state must be the QNState of result.state or jaxqn.init, not {type(state)}."
        )


def solve(
    fun: Callable,
    args: Any,
    x0: PyTree,
    options: Options,
    reporting: Reporting,
    callback: Callable | None,
) -> Result:
    inputs = first_argument(x0, options.fixed), x0, options, reporting
    return launch(_solve_from, fun, args, inputs, reporting, callback)


def launch(
    task: Callable[..., Output],
    fun: Callable,
    args: Any,
    inputs: tuple,
    reporting: Reporting,
    callback: Callable | None,
) -> Output:
    """Compile and run a whole solve. The task gets a `Listener` or None after the inputs."""
    order = 2 if reporting.covariance else 1
    calls_host = callback is not None or reporting.progress_bar
    call = functools.partial(compiled, task, fun, args, *inputs, order=order, calls_host=calls_host)
    return listening(callback, call)


def _solve_from(
    fun: Callable, x0: PyTree, options: Options, reporting: Reporting, listener: Listener | None
) -> Result:
    start, objective = prepare(fun, x0, options, keep_shape=not reporting.covariance)
    result = _solve(Start.state, start, objective, reporting, listener)
    if static.hides_any(x0) or not mesh_of(x0):
        return result
    like = jax.tree.map(lambda a, b: jnp.asarray(a).astype(b.dtype), x0, result.x)
    x, grad = sharded_like((result.x, result.grad), (like, like), never=result.nfev < 0)
    return replace(result, x=x, grad=grad)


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
    changed = warm_start | ~iteration.agrees(state, here)
    state = iteration.reopen(replace(state, point=point), changed)
    return _solve(lambda state: state, state, objective, reporting, listener)


def _solve(
    begin: Callable[[Any], QNState],
    origin: Start | QNState,
    objective: Objective,
    reporting: Reporting,
    listener: Listener | None,
) -> Result:
    def run(report: Callable | None, origin: Any, objective: Objective, listener: Any) -> Any:
        wants_stop = listener and listener.wants_stop
        return loop.run(begin(origin), objective, reporting.history_length, report, wants_stop)

    def batch_reporter(count: int) -> Callable:
        return ProgressBar(count).count if reporting.progress_bar else lambda _: None

    alone = functools.partial(run, ProgressBar().follow if reporting.progress_bar else None)
    solve = batching.batchable(
        batching.as_one_kernel(alone, origin.setup.layout.size),
        functools.partial(run, None),
        1 if listener else capacity.group_size(origin.setup),
        batch_reporter,
    )
    state, history = solve(*lax.stop_gradient((origin, objective)), listener)
    state = replace(state, fixed=origin.fixed, loss=origin.loss)
    return conclude(state, history, objective, origin.feasible, reporting)


def conclude(
    state: QNState,
    history: loop.History | None,
    objective: Objective,
    feasible: FeasibleSet,
    reporting: Reporting,
) -> Result:
    """The result of an ended solve, with its derivatives and any covariance."""
    matrix = None
    if reporting.covariance:
        matrix = covariance(state, objective, absolute=reporting.covariance == "absolute")
    return Result._of(
        differentiable(state, objective, feasible, reporting.implicit), history, matrix
    )

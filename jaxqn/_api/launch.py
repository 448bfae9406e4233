"""A whole solve as one program: compiling it, running it alone or in a batch, and its result."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxqn._api.result import Result
from jaxqn._bounds import Box, Unconstrained
from jaxqn._core import static
from jaxqn._core.layout import PyTree
from jaxqn._core.sharding import mesh_of, sharded_like
from jaxqn._implicit.covariance import Errors
from jaxqn._implicit.rule import differentiable
from jaxqn._inputs.constraints import Joined, joined, listed
from jaxqn._inputs.options import Options, Reporting
from jaxqn._inputs.problem import current_argument, first_argument, objective_of, prepare
from jaxqn._objectives.loss import Loss
from jaxqn._objectives.objective import Objective
from jaxqn._runtime import batching, capacity
from jaxqn._runtime.cache import compiled
from jaxqn._runtime.callback import Listener, listening
from jaxqn._runtime.progress_bar import ProgressBar
from jaxqn._solver import loop, weight
from jaxqn._solver.algorithm import Request
from jaxqn._solver.origin import Start, resumed
from jaxqn._solver.state import QNState, Returns, StoppingCriteria

Output = TypeVar("Output")


class Plain(NamedTuple):
    """What an adapter knows of a function that is not JAX's."""

    jacobian: Callable | None = None  # of x and y, transposed
    step: Any = 0.0  # the first of the differences, relative
    is_spent: Callable[[], bool] = lambda: False  # its budget of calls


class Job(NamedTuple):
    """The user's side of a call."""

    fun: Callable
    args: Any
    reporting: Reporting
    callback: Callable | None
    loss: Loss | None
    constraints: Any = ()  # as they were given
    plain: Plain | None = None  # if `fun` is not to be traced
    newton: bool = False  # its steps take second derivatives

    @classmethod
    def of(cls, fun: Callable, constraints: Any, *rest: Any) -> "Job":
        return cls(joined(fun, constraints), *rest, constraints=listed(constraints))  # type: ignore[misc]

    def given(self, returns: Returns) -> "Job":
        return self._replace(newton=returns.lagrangian is not None)

    @property
    def order(self) -> int:
        """That of the highest derivative of `fun` that the solve takes."""
        curved = self.loss is None or isinstance(self.fun, Joined)
        return 2 if self.newton or (self.reporting.covariance and curved) else 1


def solve(job: Job, x0: PyTree, options: Options) -> Result:
    return launch(_solve_from, job, first_argument(x0, options.fixed), x0, options)


def resume(job: Job, state: QNState, more: StoppingCriteria, warm_start: bool) -> Result:
    return launch(_resume, job, current_argument(state), state, more, warm_start)


def launch(task: Callable[..., Output], job: Job, argument: Partial, *inputs: Any) -> Output:
    """Compile and run `task(fun, *inputs, reporting, listener)`."""
    fun, args, reporting, callback, *_ = job
    calls_host = callback is not None or reporting.progress_bar
    call = functools.partial(
        compiled,
        task,
        fun,
        args,
        argument,
        *inputs,
        reporting,
        order=job.order,
        calls_host=calls_host,
    )
    return listening(callback, call)


def _solve_from(
    fun: Callable, x0: PyTree, options: Options, reporting: Reporting, listener: Listener | None
) -> Result:
    start, objective = prepare(fun, x0, options, keep_shape=not reporting.covariance)
    result = run(Start.state, start, objective, reporting, listener)
    if static.hides_any(x0) or not mesh_of(x0):
        return result
    like = jax.tree.map(lambda a, b: jnp.asarray(a).astype(b.dtype), x0, result.x)
    x, grad = sharded_like((result.x, result.grad), (like, like), never=result.nfev < 0)
    return replace(result, x=x, grad=grad)


def _resume(
    fun: Callable,
    state: QNState,
    more: StoppingCriteria,
    warm_start: Array,
    reporting: Reporting,
    listener: Listener | None,
) -> Result:
    objective = objective_of(fun, state)
    state = resumed(state, objective, more, warm_start)
    return run(lambda state: state, state, objective, reporting, listener)


def run(
    begin: Callable[[Any], QNState],
    origin: Start | QNState,
    objective: Objective,
    reporting: Reporting,
    listener: Listener | None,
) -> Result:
    def iterate(report: Any, origin: Any, objective: Any, listener: Any, lanes: int = 1) -> Any:
        length, wants_stop = reporting.history_length, listener and listener.wants_stop
        return loop.run(begin(origin), objective, length, report, wants_stop, lanes=lanes)

    def batch_reporter(count: int) -> Callable:
        return ProgressBar(count).count if reporting.progress_bar else lambda _: None

    alone = functools.partial(iterate, ProgressBar().follow if reporting.progress_bar else None)
    size = 1 if listener else capacity.group_size(origin)
    solve = batching.batchable(alone, functools.partial(iterate, None), size, batch_reporter)
    state, history = solve(*lax.stop_gradient((origin, objective)), listener)
    state = replace(state, fixed=origin.fixed, loss=origin.loss)
    return conclude(state, history, objective, origin, reporting)


def conclude(
    state: QNState,
    history: loop.History | None,
    objective: Objective,
    origin: Start | QNState,
    reporting: Reporting,
) -> Result:
    """The result of an ended solve, with its derivatives and any covariance."""
    reporting.check_room(state.point.x)
    objective, feasible = objective.weighted(state.weight), origin.feasible
    if state.weight is not None:
        held: Any = origin.weight if isinstance(origin, QNState) else 1  # by the origin's penalty
        feasible = weight.penalty_weighted(state.weight / held, feasible)
    errors = covariance_of(state, objective, reporting) if reporting.covariance else None
    if feasible.l1:
        last = cast(Box, state.feasible).l1
        feasible = feasible.l1._replace(surcharge=last.surcharge).with_signs(last.signs)
        objective = objective.penalised(feasible)
    return Result._of(
        differentiable(state, objective, feasible, reporting.implicit), history, errors
    )


def covariance_of(state: QNState, objective: Objective, reporting: Reporting) -> Errors:
    sandwich = reporting.covariance == "sandwich"
    if sandwich and not state.loss:
        raise ValueError('covariance="sandwich" needs the residuals. Use least_squares, or True.')
    if state.feasible.l1:
        raise ValueError(
            "A solve with l1 has no covariance, since the penalty biases it. Leave one of them "
            "out, or solve again without l1 and with the zeros in fixed=."
        )
    if reporting.ignores_bounds:
        near = state.point._replace(x=state.feasible.off_zero_bounds(state.point.x))
        state = replace(state, point=near, feasible=Unconstrained())
    request = Request(reporting.covariance == "absolute", sandwich, reporting.counted)
    return state.setup.algorithm.covariance(state, objective, request)

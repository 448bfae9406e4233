"""A solve outside jit: the Python loop, which runs the algorithm on NumPy.

Only the user's model is compiled. A large or long solve goes to the compiled loop, by counts and
never by the clock, so that the same call always gives the same answer.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxqn._api import launch, models, slices
from jaxqn._api.launch import Job
from jaxqn._api.models import FirstCall, NeedsFloat64, NeedsJax
from jaxqn._api.result import Result
from jaxqn._api.watch import Watch
from jaxqn._core import blas, numpy_like, precision
from jaxqn._core.engine import on_jax, on_numpy, to_numpy
from jaxqn._core.layout import PyTree
from jaxqn._core.sharding import mesh_of
from jaxqn._core.status import Status
from jaxqn._implicit.covariance import Errors
from jaxqn._inputs import problem
from jaxqn._inputs.function import Form
from jaxqn._inputs.options import Options
from jaxqn._objectives.objective import Objective
from jaxqn._runtime import tracing
from jaxqn._runtime.cache import Examined, is_staged
from jaxqn._solver import loop
from jaxqn._solver.loop import History
from jaxqn._solver.origin import resumed
from jaxqn._solver.state import QNState, Returns, StoppingCriteria, replace

Output = TypeVar("Output")

# So many small steps take about a third of the time that compiling the loop does.
_MOST_EVALUATIONS = 4000
# A step takes twice as long on NumPy in the first number of variables. Above the second, or with a
# Jacobian of so many entries, the compiled loop takes the whole solve.
_DOUBLING, _MOST_VARIABLES, _MOST_ENTRIES = 2000, 10_000, 10**7


def solve(job: Job, x0: PyTree, options: Options) -> Result:
    job, argument = job.given(options.choices.returns), problem.first_argument(x0, options.fixed)

    def begin(x64: bool | None) -> tuple[QNState, Objective]:
        start, own = tracing.with_copies((x0 if x64 is None else _widened(x0, options), options))
        form, x = problem.form_of(start, own)
        job.reporting.check_room(x)
        first = FirstCall(
            form, x, problem.box_of(own, form, x), problem.first_argument(start, own.fixed), x64
        )
        with on_numpy(x.dtype):
            objective = models.objective_of(job, first, own.loss)
            return problem.start_of(start, own, form, x, objective).state(), objective

    def first_state(function: Examined) -> QNState:
        return function.compile(_first_state, (), (x0, options)).run()

    large = _is_large(x0, options.choices.returns)
    compiled = lambda: launch.solve(job, x0, options)
    return _run(job, argument, (x0, options), large, begin, first_state, compiled)


def resume(job: Job, state: QNState, more: StoppingCriteria, warm: bool) -> Result:
    job = job.given(state.setup.returns)

    def begin(x64: bool | None) -> tuple[QNState, Objective]:
        job.reporting.check_room(state.point.x)
        own, objective = reopened(job, state, x64)
        with on_numpy(own.point.x.dtype):
            return resumed(own, objective.weighted(own.weight), more, warm), objective

    def first_state(function: Examined) -> QNState:
        return function.compile(_resumed, (), (state, more, warm)).run()

    compiled = lambda: launch.resume(job, state, more, warm)
    argument, large = problem.current_argument(state), _is_large(state.point.x, state.setup.returns)
    return _run(job, argument, (state, more), large, begin, first_state, compiled, state)


def _is_large(x: PyTree, returns: Returns) -> bool:
    """With a sparse factor, the steps are few and NumPy takes them about as quickly."""
    sparse = returns.structure or returns.lagrangian
    return sum(map(np.size, jax.tree.leaves(x))) > _MOST_VARIABLES and not sparse


def reopened(job: Job, state: QNState, x64: bool | None) -> tuple[QNState, Objective]:
    """The state on NumPy, and its objective."""
    fixed, aux = state.fixed, state.aux
    state = to_numpy(
        replace(state, point=state.point._replace(output=(state.point.output[0], None)))
    )
    fixed = jax.tree.map(
        lambda a, b: a if getattr(a, "weak_type", False) else b, fixed, state.fixed
    )
    state = replace(
        state, fixed=fixed, point=state.point._replace(output=(state.point.output[0], aux))
    )
    argument = problem.current_argument(state)
    first = FirstCall(Form.of(state), state.point.x, state.feasible, argument, x64)
    if x64 is not None and state.point.x.dtype != np.float64:
        raise TypeError(
            "JAX cannot trace this function, but the state is of a solve in float32. Solve anew "
            "from state.x."
        )
    with on_numpy(first.x.dtype):
        return state, models.objective_of(job, first, state.loss)


def on_either_engine(
    on_host: Callable[[bool | None], Output],
    compiled: Callable[[], Output],
    inputs: Any,
    plain: bool,
) -> Output:
    """`on_host` is told the user's setting for x64 if it is run in float64, for differences."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs))
    meshed = mesh_of(inputs) or not jax.sharding.get_abstract_mesh().empty
    if plain or not (traced or meshed or is_staged()):
        x64 = bool(jax.config.jax_enable_x64)
        with contextlib.suppress(NeedsJax, tracing.Changed):
            with contextlib.suppress(NeedsFloat64), on_numpy(jax.dtypes.canonicalize_dtype(float)):
                if not plain:
                    return on_host(None)
            with precision.float64(), on_numpy(np.float64):
                return on_host(x64)
    return compiled()


def _run(
    job: Job,
    argument: Callable,
    inputs: Any,
    large: bool,
    begin: Callable[[bool | None], tuple[QNState, Objective]],
    first_state: Callable[[Examined], QNState],
    compiled: Callable[[], Result],
    earlier: QNState | None = None,
) -> Result:
    @functools.cache
    def whole() -> Examined | None:
        """With any constraints, for the compiled loop."""
        with on_jax():
            return Examined.of(
                tracing.Call.of(job.fun, job.args), job.fun, argument, inputs, job.order
            )

    def on_host(x64: bool | None) -> Result:
        if x64 is None and large and (function := whole()):
            with on_jax():
                job.reporting.check_room((state := first_state(function)).point.x)
                return _iterate(job, state, None, whole)
        own = job._replace(callback=job.callback and _with_x64(job.callback, x64))
        return _iterate(own, *begin(x64), whole)

    plain = bool(job.plain) or (earlier is not None and earlier.noise is not None)
    result = on_either_engine(on_host, compiled, (inputs, job.args), plain)
    known = not isinstance(result.status, jax.core.Tracer)
    if result._setup.returns.is_verified and known and result.status == Status.INVALID_JACOBIAN:
        raise ValueError(Status.INVALID_JACOBIAN.message)
    return result


def _with_x64(callback: Callable, x64: bool | None) -> Callable:
    def call(now: Any) -> Any:
        with precision.x64(x64):
            return callback(now)

    return call if callable(callback) else callback  # which `Watch` refuses


def _iterate(
    job: Job, state: QNState, objective: Objective | None, whole: Callable[[], Examined | None]
) -> Result:
    dtype, errors = state.point.x.dtype, None
    with contextlib.closing(Watch(job.reporting, job.callback, state)) as watch:
        if objective is not None:
            with on_numpy(dtype), threads(objective):
                most = _evaluations_on_numpy(state, objective)
                while not state.done and (state.nfev < most or not whole()):
                    state = watch.look(loop.step(state, objective))
                    if job.plain and job.plain.is_spent() and not state.done:
                        state = replace(state, status=np.int32(Status.MAX_EVALS))
                state = numpy_like.settled(state)
                if state.done:
                    state = loop.finished(state, objective := objective.weighted(state.weight))
                    if job.reporting.covariance:
                        errors = launch.covariance_of(state, objective, job.reporting)
                    result = Result._of(state, watch.history(dtype), errors)
                    return result if objective.is_differenced else result._on_device()
        with on_jax():
            state, errors = slices.run(cast(Examined, whole()), state, job.reporting, watch)
            return _result(state, watch.history(dtype), errors)


def _evaluations_on_numpy(state: QNState, objective: Objective) -> float:
    n, facts = state.point.x.size, objective.model.facts
    if objective.is_differenced:
        return np.inf
    return (
        _MOST_EVALUATIONS
        / (1 + n / _DOUBLING)
        * (bool(facts.structure) or facts.layout.size * n <= _MOST_ENTRIES)
    )


def threads(objective: Objective) -> contextlib.AbstractContextManager:
    """A plain function may want BLAS's threads for itself."""
    return contextlib.nullcontext() if objective.is_differenced else blas.one_thread()


def _widened(x0: PyTree, options: Options) -> PyTree:
    leaves, structure = jax.tree.flatten(x0)
    wide = lambda a: np.asarray(a, complex if np.iscomplexobj(a) else float)
    whole = options.fixed.whole if options.fixed else ()
    return jax.tree.unflatten(
        structure, [a if i in whole else wide(a) for i, a in enumerate(leaves)]
    )


def _first_state(fun: Callable, x0: PyTree, options: Options) -> QNState:
    return problem.prepare(fun, x0, options)[0].state()


def _resumed(fun: Callable, state: QNState, more: StoppingCriteria, warm: Any) -> QNState:
    return resumed(state, problem.objective_of(fun, state), more, warm)


def _result(state: QNState, history: History | None, errors: Errors | None) -> Result:
    """By one small program, which copies none of the algorithm's memory."""
    return dataclasses.replace(_compiled_of(state, history, errors), state=state)


@jax.jit
def _compiled_of(state: QNState, history: History | None, errors: Errors | None) -> Result:
    return dataclasses.replace(Result._of(state, history, errors), state=None)

"""A solve outside jit: compile the user's function alone, and drive it from the host."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._api import launch, slices
from jaxqn._api.launch import Job
from jaxqn._api.result import Result, as_result
from jaxqn._api.watching import Watch
from jaxqn._core.layout import PyTree
from jaxqn._core.precision import quick_on_cpu
from jaxqn._core.sharding import mesh_of
from jaxqn._core.static import Static
from jaxqn._implicit import covariance
from jaxqn._inputs import problem
from jaxqn._inputs.options import Options, Reporting
from jaxqn._inputs.problem import Space
from jaxqn._least_squares import Linearization, Scatter
from jaxqn._runtime import blas, tracing
from jaxqn._runtime.cache import Examined
from jaxqn._runtime.host_solver import HostSolver, bare
from jaxqn._solver.driver import Origin, Reopening, Start
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.state import QNState, Setup, StoppingCriteria

# A solve this long goes on in one compiled loop. The host has then cost about 0.2 s, which
# every repeat of the call pays again.
_MOST_EVALUATIONS = 2000


class _Sample(NamedTuple):
    evaluation: Any
    aux: PyTree
    setup: Setup
    may_level: Static


def solve(job: Job, x0: PyTree, options: Options) -> Result:
    """From the host, unless the call is under a transformation, on a mesh or being debugged."""
    argument = problem.first_argument(x0, options.fixed)
    if function := _examine(job, argument, (x0, options)):
        with contextlib.suppress(tracing.Changed):
            space, start = _start(*tracing.with_copies((x0, options)))
            job.reporting.check_room(start.x)
            model = function.compile(_first_sample, (start.x, start.weight), (space,))
            if model.outputs:
                value = np.array(np.inf, model.outputs.evaluation.output.dtype)
                setup, may_level = model.outputs.setup, np.bool_(model.outputs.may_level.value)
                start = start._replace(setup=setup, output=(value, None), may_level=may_level)
                return _drive(job, function, model, space, start)
            if job.callback is None:
                state = function.compile(_first_state, (), (x0, options)).run()
                return _in_slices(job, function, state)
    return launch.solve(job, x0, options)


def resume(job: Job, state: QNState, more: StoppingCriteria, warm_start: bool) -> Result:
    if function := _examine(job, problem.current_argument(state), (state, more)):
        with contextlib.suppress(tracing.Changed):
            setup, x = state.setup, state.point.x
            job.reporting.check_room(x)
            if setup.stepper.parts:
                space = Space.of(state)
                model = function.compile(_sample, (x, state.weight), (space, setup))
                first = model.run(setup.stepper.site(state, x), state.weight)
                here = Point(x, first.evaluation.output, first.evaluation.g, None)
                rows = first.evaluation.rows if setup.rows else None
                origin = Reopening(state, more, here, warm_start, rows)
                return _drive(job, function, model, space, origin, first)
            if job.callback is None:
                reopened = function.compile(_reopened, (), (state, more, warm_start)).run()
                return _in_slices(job, function, reopened)
    return launch.resume(job, state, more, warm_start)


def _examine(job: Job, argument: Callable, inputs: Any) -> Examined | None:
    if mesh_of(inputs) or not jax.sharding.get_abstract_mesh().empty:
        return None
    call = tracing.Call.of(job.fun, job.args)
    return Examined.of(call, job.fun, argument, inputs, job.order)


@jax.jit
def _start(x0: PyTree, options: Options) -> tuple[Space, Start]:
    space, x = problem.space_of(x0, options)
    return space, problem.start_of(x0, options, space, x)


def _first_sample(fun: Callable, x: Array, weight: Array | None, space: Space) -> _Sample | None:
    """None if the stepper cannot be driven from the host."""
    setup, objective, _ = problem.pose(fun, space, x)
    return _sampled(setup, objective.weighted(weight), x) if setup.stepper.parts else None


def _sample(fun: Callable, x: Array, weight: Array | None, space: Space, setup: Setup) -> _Sample:
    return _sampled(setup, space.trace(fun, x)[0].weighted(weight), x)


def _sampled(setup: Setup, objective: Objective, x: Array) -> _Sample:
    evaluation = quick_on_cpu(lambda: setup.stepper.sample(objective, x), objective)
    return _Sample(bare(evaluation), evaluation.output[1], setup, Static.of(objective.may_level))


def _first_state(fun: Callable, x0: PyTree, options: Options) -> QNState:
    return problem.prepare(fun, x0, options)[0].state()


def _reopened(fun: Callable, state: QNState, more: StoppingCriteria, warm: Array) -> QNState:
    return launch.reopened(state, problem.objective_of(fun, state), more, warm)


def _in_slices(job: Job, function: Examined, state: QNState) -> Result:
    inputs = Space.of(state), job.reporting
    # Compiled first, since it may refuse.
    errors = (
        function.compile(_in_one_program, (state,), inputs) if job.reporting.covariance else None
    )
    state, history = slices.run(function, state, job.reporting)
    return replace(as_result(state, errors.run(state) if errors else None), _history=history)


def _drive(job: Job, function: Examined, model: Any, *rest: Any) -> Result:
    if not isinstance(model.outputs.evaluation, Linearization):
        return _iterate(job, function, model, *rest)
    with blas.one_thread():
        result = _iterate(job, function, model, *rest)
        jax.block_until_ready((result.status, result._covariance))
        return result


def _iterate(
    job: Job, function: Examined, model: Any, space: Space, origin: Origin, kept: Any = None
) -> Result:
    solver, setup = HostSolver(origin), model.outputs.setup

    def named(state: QNState, aux: PyTree = None) -> QNState:
        point = state.point._replace(output=(state.point.output[0], aux))
        return replace(state, setup=setup, point=point, fixed=space.fixed, loss=space.loss)

    with Watch(job.reporting, job.callback, solver, named) as watch:
        while solver.running and not watch.stopped:
            if solver.report.nfev >= _MOST_EVALUATIONS and not watch.is_live:
                break
            sample = model.run(solver.site, solver.weight)
            solver.tell(sample.evaluation)
            kept = sample if solver.has_moved else kept
            watch.look()

    flat = _on_device(watch.last_state(), like=solver.site)
    if flat.best and (watch.stopped or not solver.running):
        flat = flat.at_best()
        kept = model.run(flat.point.x, flat.weight) if jax.tree.leaves(model.outputs.aux) else kept
    state = named(flat, kept.aux if kept else jax.tree.map(jnp.zeros_like, model.outputs.aux))
    if solver.running and not watch.stopped:
        result = _in_slices(job, function, state)
        return replace(result, _history=watch.history(result._history))
    errors = _covariance(job, function, space, flat, kept)
    return replace(as_result(state, errors), _history=watch.history())


def _covariance(
    job: Job, function: Examined, space: Space, state: QNState, kept: _Sample | None
) -> covariance.Errors | None:
    if not job.reporting.covariance:
        return None
    x = state.point.x
    if state.duals or job.reporting.covariance == "sandwich":
        return function.compile(_in_one_program, (state,), (space, job.reporting)).run(state)
    if space.loss is None:
        products = function.compile(_products, (x, np.eye(x.size, dtype=x.dtype)), (space,))
        return covariance.of_likelihood(state, products.run)
    if kept and isinstance(kept.evaluation, Linearization) and space.loss.name == "linear":
        R, scatter = kept.evaluation.matrix, kept.evaluation.scatter
    else:
        site = state.feasible.off_zero_bounds(x)
        R, scatter = function.compile(_root, (x, state.weight), (space,)).run(site, state.weight)
    scatter = cast(Scatter, scatter).plain(job.reporting.counted)
    return covariance.of_residuals(state, R, scatter, job.reporting.covariance == "absolute")


def _in_one_program(
    fun: Callable, state: QNState, space: Space, reporting: Reporting
) -> covariance.Errors:
    objective = space.trace(fun, state.point.x)[0].weighted(state.weight)
    return launch.covariance_of(replace(state, loss=space.loss), objective, reporting)


def _products(fun: Callable, x: Array, rows: Array, space: Space) -> Array:
    return covariance.hessian_products(space.trace(fun, x)[0], x, rows)


def _root(fun: Callable, x: Array, weight: Array | None, space: Space) -> tuple[Array, Scatter]:
    objective: Any = space.trace(fun, x)[0].weighted(weight)
    at = objective.factorize(x, in_hessian=True)
    return at.matrix, at.scatter


def _on_device(state: QNState, like: Array) -> QNState:
    """One call of a program moves many small arrays far quicker than `device_put` does."""
    leaves, structure = jax.tree.flatten(state)
    with jax.default_device(like.device):
        moved = iter(_same(*(leaf for leaf in leaves if isinstance(leaf, np.ndarray))))
    leaves = [next(moved) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


@jax.jit
def _same(*arrays: Any) -> tuple:
    return arrays

"""`multistart`: one problem from many starts."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxqn._api.launch import Job, conclude, launch
from jaxqn._api.minima import Minima, distinct
from jaxqn._api.minimize import read_options
from jaxqn._api.result import Result
from jaxqn._core.layout import PyTree
from jaxqn._core.sharding import replicated
from jaxqn._implicit.options import Implicit
from jaxqn._inputs.constraints import listed
from jaxqn._inputs.fixed import Mask
from jaxqn._inputs.function import check_function
from jaxqn._inputs.labels import labels_of, with_labels
from jaxqn._inputs.options import Options, Reporting, read_count, read_loss
from jaxqn._inputs.problem import first_argument, prepare
from jaxqn._inputs.structure import with_structure
from jaxqn._inputs.variables import read_variables
from jaxqn._objectives.objective import Objective
from jaxqn._runtime import batching, best_run, capacity, chunks, tracing
from jaxqn._runtime.cache import Examined
from jaxqn._runtime.callback import Iterate, Listener
from jaxqn._runtime.devices import Spread, choose_spread, free_for, over_devices
from jaxqn._runtime.progress_bar import ProgressBar, counting
from jaxqn._runtime.settings import own_settings
from jaxqn._solver import loop
from jaxqn._solver.origin import Start
from jaxqn._solver.state import QNState


class MultistartResult(NamedTuple):
    """What `multistart` found.

    Attributes:
        best: The `Result` with the lowest value among those that succeeded. If none did, the
            lowest finite one, with its failure status. Feasible runs come first, and then those of
            least violation.
        runs: A `Result` with the leading axis of the starts. It holds no `state`.
    """

    best: Result
    runs: Result

    def minima(self, tol: float = 1e-3, by: str | Callable[[PyTree], PyTree] = "x") -> Minima:
        """The distinct minima of the successful runs, lowest first. Not under jit.

        Returns `x`, `fun` and `count`, each with one row for each minimum. Runs count as one
        if no component xᵢ differs by more than about `tol·max(1, |xᵢ|)`.

        Minima that differ only by a symmetry, as a cluster of atoms turned around, need another
        test. `by="fun"` compares values, to `tol²·max(1, |f|)`, since f is level at a minimum. Or
        `by(x)`, in `jax.numpy`, gives what the symmetry keeps, such as the sorted distances.
        """
        return distinct(self.runs, tol, by)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Plan:
    batch_size: int | None
    spread: Spread | None


@own_settings
def multistart(
    fun: Callable[..., Any],
    starts: PyTree,
    args: Any = (),
    *,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    workers: int | None = None,
    loss: str | None = None,
    f_scale: ArrayLike = 1.0,
    solver: Callable | None = None,
    covariance: bool | str = False,
    history: bool | int = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    implicit: Implicit | None = None,
    **options: Any,
) -> MultistartResult:
    """Minimise from many starts. Takes every option of `minimize`; they serve all starts alike.

        >>> well = lambda x: (x**2 - 1) ** 2 + 0.1 * x
        >>> found = jaxqn.multistart(well, jnp.linspace(-2, 2, 10))
        >>> print(f"{found.best.x:.2f}", found.minima().x.round(2))
        -1.01 [-1.01  0.99]

    Args:
        starts: A pytree like x0 whose leaves have a leading axis. See `sample_starts`.
        batch_size: How many starts run in lockstep on each device. None chooses by backend
            and size. An objective that multiplies by a large matrix may gain from more.
        devices: The devices to spread the starts over. None follows the sharding of `starts`,
            and without one takes all local devices.
        workers: How many threads share the starts, in an eager call on one CPU device. None takes
            a thread for each core, but only one if `fun` calls back into Python.
        loss, f_scale: With a `loss`, such as "linear", `fun` returns residuals, and each run is
            one of `least_squares`.
        solver: `jaxqn.root` or `jaxqn.fixed_point` makes each run one of those, with its options.
            `minima()` then gives the distinct roots.
        covariance: As for a single solve, but of `best` alone.
        callback: It sees the runs one after the other, on one device, and may stop each.
    """
    check_function(fun, starts)
    starts = read_variables(starts, options.get("fixed"), "starts")
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(starts)}
    if len(counts) != 1 or () in counts:
        raise ValueError(
            "Each leaf of starts needs a leading axis of one length, with a row for each start, "
            f"but the shapes are {jax.tree.map(np.shape, starts)}."
        )
    batch_size, workers = read_count("batch_size", batch_size), read_count("workers", workers)
    one = jax.tree.map(_like_a_row, starts)
    reporting = Reporting.read(history, progress, implicit, options.get("max_iter"), covariance)
    options["loss"] = None if loss is None else read_loss(loss, f_scale, covariance)
    options["constraints"] = constraints = listed(options.get("constraints")) or None
    sparsity, plan = options.pop("sparsity", None), _Plan(1, None)
    read = read_options(one, options | {"solver": solver})
    read = with_structure(read, fun, args, one, constraints, False if devices else sparsity)
    job = Job.of(fun, constraints, args, reporting, callback, read.loss).given(read.choices.returns)
    found, argument = None, Partial(_first_start, starts, read.fixed)
    if callback is None:
        plan = _Plan(batch_size, choose_spread(starts, args, devices))
        found = _on_all_cores(job, starts, read, plan, workers)
    best, runs = found or launch(_multistart, job, argument, starts, None, read, plan)
    return MultistartResult(best._with(constraints), runs)


def _like_a_row(leaf: Any) -> Any:
    if labels := labels_of(leaf)[1:]:
        return with_labels(np.zeros(leaf.shape[1:], leaf.dtype), labels)
    return jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.result_type(leaf))


def _on_all_cores(
    job: Job, starts: PyTree, options: Options, plan: _Plan, workers: int | None
) -> MultistartResult | None:
    """The starts in chunks. None unless this is a plain eager call on one CPU device."""
    count, (fun, args, reporting, *_) = len(jax.tree.leaves(starts)[0]), job
    if plan.spread or jax.default_backend() != "cpu" or not free_for((starts, args, options)):
        return None
    call, one = tracing.Call.of(fun, args), chunks.first_row(starts)
    argument = first_argument(one, options.fixed)
    if not (function := Examined.of(call, fun, argument, (one, options), job.order)):
        return None
    n = sum(leaf.size for leaf in jax.tree.leaves(one))
    _, group = batching.even_groups(count, plan.batch_size or batching.group_size(n, 1))
    row_bytes = capacity.size_in_bytes([one] * 3 + function.outputs) + 24 * reporting.history_length
    inputs = options, _Plan(group, None), replace(reporting, progress_bar=False), None
    leaders: list[tuple[tuple, Result]] = []

    def collect(rows: range, best: Result) -> None:
        rank = best_run.rank_on_host(cast(QNState, best.state))
        leaders[:] = [min([*leaders, ((rank, rows.start), best)], key=lambda pair: pair[0])]
        add(len(rows), float(leaders[0][1].fun))

    with counting(count, reporting.progress_bar) as add, contextlib.suppress(tracing.Changed):
        chunked = chunks.Plan(group, row_bytes, (), workers)
        runs = chunks.run(function, _multistart, starts, inputs, chunked, collect)
        return MultistartResult(leaders[0][1], runs)
    return None


def _first_start(starts: PyTree, mask: Mask | None, *shift: Any) -> PyTree:
    return first_argument(jax.tree.map(lambda leaf: replicated(leaf)[0], starts), mask)(*shift)


def _multistart(
    fun: Callable,
    starts: PyTree,
    in_use: Array | None,
    options: Options,
    plan: _Plan,
    reporting: Reporting,
    listener: Listener | None,
) -> MultistartResult:
    def prepared(one: PyTree) -> tuple[Start, Objective]:
        return prepare(fun, one, options, keep_shape=False)

    def blank() -> tuple[Start, Objective]:
        return prepared(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), starts))

    def problem_from(shared: tuple[Start, Objective], one: PyTree) -> tuple[Start, Objective]:
        if options.fixed:  # each start brings its own fixed values, which the objective holds
            return prepared(one)
        start, objective = shared
        return start._replace(x=start.setup.layout.flatten(one)), objective

    shared = blank()
    size = plan.batch_size or capacity.group_size(shared[0])
    count, devices = len(jax.tree.leaves(starts)[0]), plan.spread.size if plan.spread else 1
    lanes = devices * math.prod(batching.even_groups(-(-count // devices), size))
    bar = ProgressBar(count, lanes) if reporting.progress_bar else None

    def solve_all(starts: PyTree) -> tuple[best_run.Run, Any]:
        # A function traced outside `shard_map` cannot run inside it.
        common = blank() if plan.spread else shared
        problem = lambda one: lax.stop_gradient(problem_from(common, one))
        length = reporting.history_length
        return best_run.run_all(size, length, bar, listener, starts, problem, in_use)

    rows = jax.tree.map(jax.vmap(replicated), lax.stop_gradient(starts))
    leaders, (kept, histories) = over_devices(solve_all, plan.spread, rows)
    leader, history = best_run.best(leaders)

    def result(one: PyTree, state: QNState, history: Any, reporting: Reporting) -> Result:
        start, objective = prepared(one) if options.fixed else shared
        state = replace(state, fixed=start.fixed, loss=start.loss)
        return conclude(state, history, objective, start, reporting)

    def run_result(one: PyTree, kept: dict[str, Any], history: loop.History | None) -> Result:
        run = result(one, replace(leader, **kept), history, replace(reporting, covariance=False))
        return replace(run, state=None)  # the rest of which is the leader's

    index = best_run.best_index(kept, in_use)
    winner = options.fixed and jax.tree.map(lambda leaf: replicated(leaf)[index], starts)
    best = result(winner, leader, history, reporting)
    return MultistartResult(best, jax.vmap(run_result)(starts, kept, histories))

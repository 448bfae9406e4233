"""`multistart`: one problem from many starts."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._api.minima import Minima, distinct
from jaxqn._api.minimize import read_options
from jaxqn._api.result import Result
from jaxqn._core.layout import PyTree
from jaxqn._implicit import Implicit, differentiable
from jaxqn._inputs.options import Options, Reporting
from jaxqn._inputs.problem import prepare
from jaxqn._inputs.variables import as_floats, check_variables
from jaxqn._runtime import best_run, capacity
from jaxqn._runtime.cache import compiled
from jaxqn._runtime.devices import Spread, choose_spread, over_devices
from jaxqn._runtime.progress_bar import ProgressBar
from jaxqn._solver import loop
from jaxqn._solver.iteration import Start
from jaxqn._solver.objective import Objective
from jaxqn._solver.state import QNState


class MultistartResult(NamedTuple):
    """What `multistart` found.

    Attributes:
        best: The `Result` with the lowest value among those that succeeded. If none did, the
            lowest finite one, with its failure status.
        runs: A `Result` with the leading axis of the starts. It holds no `state`.
    """

    best: Result
    runs: Result

    def minima(self, tol: float = 1e-3) -> Minima:
        """The distinct minima of the successful runs, lowest first. Not under jit.

        Returns `x`, `fun` and `count`, each with one row for each minimum. Runs count as one
        if no component xᵢ differs by more than about `tol·max(1, |xᵢ|)`.
        """
        return distinct(self.runs, tol)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Plan:
    batch_size: int | None
    spread: Spread | None


def multistart(
    fun: Callable[..., Any],
    starts: PyTree,
    args: Any = (),
    *,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    history: bool | int = False,
    progress: bool = False,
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
    """
    check_variables(starts, "starts")
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(starts)}
    if len(counts) != 1 or () in counts:
        raise ValueError(
            "Each leaf of starts needs a leading axis of one length, with a row for each start, "
            f"but the shapes are {jax.tree.map(np.shape, starts)}."
        )
    if batch_size is not None and not (isinstance(batch_size, int) and batch_size >= 1):
        raise ValueError(f"batch_size must be a positive int or None, not {batch_size!r}.")
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf)[1:], float), starts)
    reporting = Reporting.read(history, progress, implicit, options.get("max_iter"))
    plan = _Plan(batch_size, choose_spread(starts, args, devices))
    return compiled(_multistart, fun, args, starts, read_options(one, options), reporting, plan)


def _multistart(
    fun: Callable, starts: PyTree, options: Options, reporting: Reporting, plan: _Plan
) -> MultistartResult:
    starts = as_floats(starts)

    def prepared() -> tuple[Start, Objective]:
        one = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), starts)
        return prepare(fun, one, options, keep_shape=False)

    start, objective = prepared()
    size = plan.batch_size or capacity.group_size(start.setup)
    rows = jax.vmap(start.setup.layout.flatten)(starts)
    bar = ProgressBar(len(rows)) if reporting.progress_bar else None

    def solve_all(rows: Array) -> tuple[best_run.Run, Any]:
        # A function traced outside `shard_map` cannot run inside it.
        problem = prepared() if plan.spread else (start, objective)
        return best_run.run_all(
            size, reporting.history_length, bar, rows, *lax.stop_gradient(problem)
        )

    leaders, runs = over_devices(solve_all, plan.spread, lax.stop_gradient(rows))
    state, history = best_run.best(leaders)

    def result(state: QNState, history: loop.History | None) -> Result:
        return Result._of(
            differentiable(state, objective, start.feasible, reporting.implicit), history
        )

    def run_result(kept: dict[str, Any], history: loop.History | None) -> Result:
        return result(replace(state, memory=None, check=None, **kept), history)

    return MultistartResult(result(state, history), jax.vmap(run_result)(*runs))

"""A result's message: that of its status, and the variables and the residual that are to blame."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
from jax import Array

from jaxqn._core import static
from jaxqn._core.layout import PyTree
from jaxqn._core.status import Status
from jaxqn._least_squares import Fit
from jaxqn._solver.divergence import Trail
from jaxqn._solver.state import QNState
from jaxqn._solver.termination import is_cramped

if TYPE_CHECKING:
    from jaxqn._api.result import Result

_MOST_NAMES = 6

_INFINITE_SLOPE = (
    "The derivative of {what} with respect to {names} is NaN or inf at x0, though the value is "
    "finite. Start {names} off the point where a root, a power or a logarithm has an infinite "
    "slope, bound it there, or give that step a rule with jax.custom_jvp."
)

_CRAMPED = (
    "max_step is so small that the rounding of x swallows the steps. Raise it for the largest "
    "variables, or use float64."
)

_DROWNED = (
    "Rounding drowns the gain that the Jacobian still promises, as in a narrow curved valley. Use "
    "float64. If some residuals have a huge weight, lower it or make them constraints."
)

_FOR_EQUATIONS = {
    Status.CONVERGED: "The residuals meet your tolerance, or with none, are 0 to rounding.",
    Status.PRECISION_LIMIT: "The residuals are 0 to rounding, which is more than your tol.",
    Status.NO_ROOT: Status.NO_ROOT.message + " The largest is {worst}.",
    Status.NON_FINITE: "x0, or a residual there, is NaN or inf. Look at {worst}.",
    Status.DIVERGED: (
        "x ran off while the residuals died away, so they reach 0 at no finite point that way. "
        "Start elsewhere, or give a tol if small residuals are enough."
    ),
}


def message(result: Result) -> Any:
    """A string, or nested lists of them for a batch."""
    status, state = np.asarray(result.status), result.state
    texts = np.vectorize(lambda code: Status(code).message, otypes=[object])(status)
    if state and state.trail and np.any(lanes := status == Status.DIVERGED.value):
        tree, counts = jax.device_get(result._for_each_lane(_runaways))
        flags = [leaf != 0 for leaf in jax.tree.leaves(tree)]
        for lane in map(tuple, np.argwhere(lanes)):
            texts[lane] = _ran_off(_listed(_names(result), flags, lane, counts[lane]))
    if np.any(lanes := status == Status.NON_FINITE.value):
        for lane in map(tuple, np.argwhere(lanes)):
            texts[lane] = _non_finite(result, lane) or texts[lane]
    for lane in map(tuple, np.argwhere(status == Status.INFEASIBLE.value)):
        texts[lane] += f" The worst is {worst_constraint(result, lane)}."
    if result._residuals is not None:
        for lane in map(tuple, np.argwhere(np.isin(status, [*_FOR_EQUATIONS]))):
            worst = _worst(result._residuals, lane)
            texts[lane] = _FOR_EQUATIONS[Status(status[lane])].format(worst=worst)
    failed = np.isin(status, [Status.LINE_SEARCH_FAILED, Status.MAX_ITER, Status.MAX_EVALS])
    if state is not None and state.max_step is not None and np.any(failed):
        texts[failed & np.asarray(result._for_each_lane(is_cramped))] = _CRAMPED
    if state is not None and isinstance(state.memory, Fit):
        texts[failed & np.asarray(state.memory.model.blind)] = _DROWNED
    return texts.tolist()


def worst_constraint(result: Result, lane: tuple) -> str:
    """By its place in `constraints=`, and in what it returns."""
    path, index, size = _largest(result._violations, lane)
    within = f"{jax.tree_util.keystr(path[1:])}{index or ''}"
    name = f"constraint {path[0].idx}" + (within and f" at {within}")
    return f"{name}, which is off by {size:.3g}"


def _worst(residuals: PyTree, lane: tuple) -> str:
    path, index, size = _largest(residuals, lane)
    return f"residual{jax.tree_util.keystr(path)}{index or ''}, of size {size:.3g}"


def _largest(tree: PyTree, lane: tuple) -> tuple[tuple, list[int], float]:
    """The path and the index of the entry of largest size, and that size."""
    leaves = [(path, np.abs(np.asarray(a)[lane])) for path, a in jax.tree.leaves_with_path(tree)]
    path, sizes = max(leaves, key=lambda pair: np.nan_to_num(pair[1], nan=np.inf).max(initial=0))
    return path, [*map(int, np.unravel_index(np.argmax(sizes), sizes.shape))], sizes.max()


def diverged(state: QNState) -> str:
    """For one solve, whose x is a vector."""
    mask, count = cast(Trail, state.trail).known_runaways(state.point.x)
    return _ran_off(_listed(["x"], [np.asarray(mask)], (), int(count)))


def _runaways(state: QNState) -> tuple[PyTree, Array]:
    """Like x, and nonzero where a variable is known to have run off; and the number of all."""
    mask, count = cast(Trail, state.trail).known_runaways(state.point.x)
    return state.fixed.pad(state.setup.layout.unflatten(mask.astype(state.point.x.dtype))), count


def _ran_off(names: str) -> str:
    return (names or "x") + Status.DIVERGED.message.removeprefix("x")


def _names(result: Result) -> list[str]:
    return [name for name, _ in named(result)]


def _non_finite(result: Result, lane: tuple) -> str | None:
    memory = result.state and result.state.memory
    row = int(np.asarray(memory.culprit)[lane]) if isinstance(memory, Fit) else -1
    if not all(np.isfinite(np.asarray(a)[lane]).all() for a in jax.tree.leaves(result._violations)):
        return f"{Status.NON_FINITE.message} Look at {worst_constraint(result, lane)}."
    what = f"residual {row}" if row >= 0 else "the function"
    if not np.isfinite(np.asarray(result.fun)[lane]):
        return f"{Status.NON_FINITE.message} Look at {what} first." if row >= 0 else None
    flags = [~np.isfinite(leaf) for leaf in jax.tree.leaves(result.grad)]
    names = _listed(_names(result), flags, lane)
    if not names and result._violations:
        return _INFINITE_SLOPE.format(what="a constraint", names="x")
    return names and _INFINITE_SLOPE.format(what=what, names=names)


def _listed(leaves: list[str], flags: list[np.ndarray], lane: tuple, count: int = 0) -> str:
    pairs = [(name, f[lane]) for name, f in zip(leaves, flags, strict=True)]
    names = [
        f"{name}{index.tolist() or ''}"
        for name, flagged in pairs
        for index in np.argwhere(flagged)[:_MOST_NAMES]
    ][:_MOST_NAMES]
    count = max(count, sum(int(flagged.sum()) for _, flagged in pairs))
    if more := count - len(names):
        names.append(f"{more:,} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def named(result: Result) -> Iterator[tuple[str, Array]]:
    """The arrays of x, each with its name."""
    x: PyTree = static.hide_like(result.x, result._structure) if result._structure else result.x
    for path, leaf in jax.tree.leaves_with_path(x):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        yield name if name and not name[0].isdigit() else f"x{jax.tree_util.keystr(path)}", leaf

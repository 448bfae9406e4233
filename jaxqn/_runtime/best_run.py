"""Running many starts on one device, and keeping the best. Any success beats any failure."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import select
from jaxqn._core.layout import PyTree
from jaxqn._core.status import succeeded
from jaxqn._objectives.objective import Objective
from jaxqn._objectives.rows import Duals
from jaxqn._runtime import batching
from jaxqn._runtime.callback import Listener
from jaxqn._runtime.progress_bar import ProgressBar
from jaxqn._solver import loop
from jaxqn._solver.origin import Start
from jaxqn._solver.state import QNState
from jaxqn._solver.weight import weighted

# What each run keeps. The rest, H above all, would not fit for a million starts.
_KEPT = ("point", "status", "nit", "nfev", "nskip", "nrestart", "duals", "weight")

Run = tuple[QNState, loop.History | None]


def run_all(
    size: int,
    history_length: int,
    bar: ProgressBar | None,
    listener: Listener | None,
    starts: PyTree,
    problem: Callable[[PyTree], tuple[Start, Objective]],
    in_use: Array | None,
) -> tuple[Run, Any]:
    """The best run, whole and with a leading axis of 1, and what is kept of every run."""

    def solve(x0: PyTree) -> Run:
        start, objective = problem(x0)
        wants_stop = listener.wants_stop if listener else None
        return loop.run(start.state(), objective, history_length, None, wants_stop, lanes=size)

    def collect(carry: tuple[Run, Array], group: Run) -> tuple[tuple[Run, Array], Any]:
        (leader, first), (states, histories) = carry, group
        if bar:
            bar.count(states)
        challenger = best(group)
        leader = select(first | _beats(challenger[0], leader[0]), challenger, leader)
        return (leader, jnp.bool_(False)), (_kept(states), histories)

    state = problem(jax.tree.map(lambda leaf: leaf[0], starts))[0].state()
    nobody = state, loop.blank_history(state, history_length)
    carry = nobody, jnp.bool_(True)
    (leader, _), runs = batching.in_groups(solve, starts, size, collect, carry, in_use)
    return jax.tree.map(lambda leaf: leaf[None], leader), runs


def _kept(states: QNState) -> dict[str, Any]:
    return {k: getattr(states, k) for k in (*_KEPT, *["feasible"] * bool(states.feasible.l1))}


def _rank(status: Array, f: Array, duals: Duals | None) -> tuple[Array, Array]:
    """The best run has the highest class, and in that class the lowest value."""
    rank = succeeded(status)
    if duals:
        off = jnp.abs(duals.rows.excess)
        feasible = jnp.all(off <= duals.tolerance, axis=-1)
        rank, f = jnp.int32(rank) + jnp.int32(feasible), jnp.where(feasible, f, off.max(axis=-1))
    return rank, jnp.where(jnp.isfinite(f), f, jnp.inf)


def _beats(state: QNState, other: QNState) -> Array:
    f: Any = state.point.f
    if state.weight is not None and other.weight is not None:
        f = weighted(other.weight / state.weight, f)
    rank, f = _rank(state.status, f, state.duals)
    other_rank, other_f = _rank(other.status, other.point.f, other.duals)
    return jnp.where(rank == other_rank, f < other_f, rank > other_rank)


def rank_on_host(state: QNState) -> tuple[int, float]:
    """The best has the least."""
    value = float(state.point.f) / (1 if state.weight is None else float(state.weight) ** 2)
    code: Any = int(state.status)
    rank = int(succeeded(code))
    if state.duals:
        full, least = _rank(state.status, state.point.f, state.duals)
        rank, value = int(full), value if int(full) > rank else float(least)
    return -rank, value if math.isfinite(value) else math.inf


def best_index(kept: dict[str, Any], in_use: Array | None = None) -> Array | int:
    ranked = lambda f: _rank(kept["status"], f, kept["duals"])
    rank, f = ranked(kept["point"].f)
    if (weight := kept["weight"]) is not None:  # compare them under the heaviest
        heaviest = jnp.max(jnp.where(rank == jnp.max(rank), weight, 0))
        rank, f = ranked(weighted(heaviest / weight, kept["point"].f))
    if in_use is not None:
        used = jnp.arange(len(f), dtype=in_use.dtype) < in_use
        rank, f = (jnp.where(used, a, a[0]) for a in (rank, f))
    return jnp.argmin(jnp.where(rank == jnp.max(rank), f, jnp.inf)) if len(f) > 1 else 0


def best(runs: Run) -> Run:
    index = best_index(_kept(runs[0]))
    return jax.tree.map(lambda leaf: leaf[index], runs)

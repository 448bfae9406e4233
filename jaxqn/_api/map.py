"""`map`: one function over a batch of data sets, on all cores."""

import contextlib
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqn._core import data
from jaxqn._core.layout import PyTree
from jaxqn._core.static import Static
from jaxqn._inputs.options import read_count
from jaxqn._runtime import batching, capacity, chunks, devices, tracing
from jaxqn._runtime.cache import Examined
from jaxqn._runtime.progress_bar import counting


@jax.transfer_guard("allow")
def map(
    solve: Callable[..., PyTree],
    *batches: PyTree,
    progress: bool = False,
    workers: int | None = None,
) -> PyTree:
    """What `jax.vmap(solve)(*batches)` returns, computed on all cores and in bounded memory.

        >>> def centre(y):
        ...     return jaxqn.minimize(lambda c: jnp.sum((y - c) ** 2), 0.0).x
        >>> print(jaxqn.map(centre, jnp.array([[1.0, 3.0], [2.0, 6.0]])).round(3))
        [2. 4.]

    Under jit, vmap or differentiation, and for inputs that you have sharded, it is `jax.vmap`.

    Args:
        solve: Any JAX function of one row of each batch. Return only what you need: a whole
            `Result` holds the solver's state, H included.
        batches: Arrays, memory maps or pytrees of them, with leading axes of one length.
        progress: Show a bar that counts the rows.
        workers: How many threads, or at most how many devices. None takes all that the process
            may use, but only one if `solve` calls back into Python.
    """
    if not callable(solve):
        raise TypeError(f"solve must be callable, as in map(solve, batch), not {solve!r:.60}.")
    workers = read_count("workers", workers)
    batches = jax.tree.map(lambda leaf: data.as_datum(data.values(leaf), "A batch"), batches)
    count = _length(batches)
    if count and (free := devices.free_for(batches)):
        row, call = chunks.first_row(batches), tracing.Call(lambda row, _: solve(*row), [])
        if function := Examined.of(call, solve, Partial(_same, row), row, order=0):
            row_bytes = capacity.size_in_bytes((row, function.outputs))
            group = batching.chunk_group(-(-count // len(free)), row_bytes)
            plan = chunks.Plan(group, row_bytes, free if len(free) > 1 else (), workers)
            with counting(count, progress) as add, contextlib.suppress(tracing.Changed):
                collect = lambda rows, _: add(len(rows))
                return chunks.run(function, _map_chunk, batches, (Static.of(group),), plan, collect)
    return jax.vmap(solve)(*batches)


def _length(batches: tuple) -> int:
    leaves = jax.tree.leaves(batches)
    counts: set[tuple] = {getattr(leaf, "shape", ())[:1] for leaf in leaves}
    if len(counts) != 1 or () in counts:
        raise ValueError(
            "map needs arrays whose leading axes have one length, with a row for each solve, but "
            f"the shapes are {jax.tree.map(np.shape, batches)!r:.200}. Make a list an array with "
            "np.stack, and let solve close over what all rows share."
        )
    return counts.pop()[0]


def _same(row: PyTree) -> PyTree:
    return row


def _map_chunk(solve: Callable, rows: PyTree, count: Array, group: Static) -> tuple[None, PyTree]:
    return batching.in_groups(solve, rows, group.value, lambda _, out: (None, out), None, count)

"""Many solves at once.

In lockstep, every lane waits for the slowest and pays for every branch. So a batch runs in
groups, as small as the backend can run cheaply.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxqn._core.sharding import mesh_of, within_mesh

Carry = TypeVar("Carry")

# From this version XLA compiles a small loop to one CPU kernel, and lanes run best one by one.
_ONE_KERNEL = tuple(map(int, jax.__version__.split(".")[:2])) >= (0, 12)

# Before it each operation is dispatched, at a cost that this many lanes spread thin
# while they still fit the cache. A larger problem spreads it by itself.
_CPU_LANES = 128
_SMALL = 32

# An accelerator wants all the lanes that it can hold. This bounds their methods' memory.
_ACCELERATOR_BYTES = 2**30


def group_size(n: int, method_bytes: int) -> int:
    """How many solves in n variables should run in lockstep on this backend."""
    if jax.default_backend() != "cpu":
        return max(1, _ACCELERATOR_BYTES // method_bytes)
    return 1 if _ONE_KERNEL or n > _SMALL else _CPU_LANES


def even_groups(count: int, most: int) -> tuple[int, int]:
    """How many groups of at most this size hold `count` lanes, and the least size that will do."""
    groups = -(-count // most)
    return groups, -(-count // groups)


def in_groups(
    solve: Callable[[Any], Any],
    lanes: Any,
    size: int,
    collect: Callable[[Carry, Any], tuple[Carry, Any]],
    carry: Carry,
) -> tuple[Carry, Any]:
    """Map `solve` over `lanes`, `size` at a time. `collect` sees each group, as in `lax.scan`."""
    count = len(jax.tree.leaves(lanes)[0])
    groups, size = even_groups(count, size)

    def group(carry: Carry, first: jax.Array) -> tuple[Carry, Any]:
        if size == 1:
            outputs = solve(
                jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, first, 0, False), lanes)
            )
            return collect(carry, jax.tree.map(lambda a: a[None], outputs))
        # The last lane fills up the last group.
        rows = jnp.minimum(first + jnp.arange(size), count - 1)
        return collect(carry, jax.vmap(solve)(jax.tree.map(lambda a: a[rows], lanes)))

    carry, outputs = lax.scan(group, carry, size * jnp.arange(groups))
    return carry, jax.tree.map(lambda a: a.reshape(groups * size, *a.shape[2:])[:count], outputs)


def batchable(alone: Callable, in_batch: Callable, size: int, reporter: Callable) -> Callable:
    """`alone`, with a rule that makes `jax.vmap` run `in_batch` in groups.

    Both return (state, history). `reporter(count)` gives a function to call on each group's states.
    """
    wrapped = jax.custom_batching.custom_vmap(alone)

    @wrapped.def_vmap
    def rule(count: int, in_batched: Any, *inputs: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(inputs)
        batched = jax.tree.leaves(in_batched)
        lanes = {i: leaf for i, leaf in enumerate(leaves) if batched[i]}

        def solve(lane: dict[int, jax.Array]) -> Any:
            own = jax.tree.unflatten(
                structure, [lane.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            return in_batch(*own)

        if mesh_of(lanes) or count == 0:  # the lanes may be sharded: XLA spreads lockstep best
            with within_mesh(lanes):
                outputs = jax.vmap(solve)(lanes)
        else:
            report = reporter(count)
            _, outputs = in_groups(
                solve, lanes, size, lambda _, runs: (report(runs[0]), runs), None
            )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return wrapped

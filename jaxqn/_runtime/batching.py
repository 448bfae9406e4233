"""Many solves at once.

In lockstep, every lane waits for the slowest and pays for every branch. So a batch runs in
groups, as small as the backend can run cheaply.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.export
import jax.numpy as jnp
from jax import lax

from jaxqn._core.sharding import mesh_of, within_mesh
from jaxqn._tracing.cpu import MAKES_KERNELS, for_cpu

Carry = TypeVar("Carry")

# Older XLA dispatches each operation. This many lanes amortise that cost and still fit the
# cache. A problem larger than _SMALL amortises it alone.
_CPU_LANES = 128
_SMALL = 32

# An accelerator wants all the lanes that it can hold. This bounds their methods' memory.
_ACCELERATOR_BYTES = 2**30

# A small batch of slow solves must still leave the cores something to share.
_LEAST_GROUPS = 8

# A guess at what a function needs, as a multiple of its inputs and outputs: a Jacobian, say.
_WORKING_MEMORY = 16


def group_size(n: int, method_bytes: int) -> int:
    """How many solves in n variables should run in lockstep on this backend."""
    if jax.default_backend() != "cpu":
        return max(1, _ACCELERATOR_BYTES // method_bytes)
    return 1 if MAKES_KERNELS or n > _SMALL else _CPU_LANES


def chunk_group(count: int, row_bytes: int) -> int:
    """How many of a device's `count` rows should run in lockstep, for any function of a row."""
    if jax.default_backend() == "cpu":
        return min(group_size(1, row_bytes), -(-count // _LEAST_GROUPS))
    return even_groups(count, group_size(1, _WORKING_MEMORY * row_bytes + 1))[1]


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
    in_use: jax.Array | None = None,
) -> tuple[Carry, Any]:
    """Map `solve` over `lanes`, `size` at a time. `collect` sees each group, as in `lax.scan`.

    Groups that lie beyond the lanes `in_use` are not run, and give zeros.
    """
    count = len(jax.tree.leaves(lanes)[0])
    groups, size = even_groups(count, size)
    last = (count if in_use is None else in_use) - 1

    def group(carry: Carry, first: jax.Array) -> tuple[Carry, Any]:
        if size == 1:
            lane = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, first, 0, False), lanes)
            outputs = for_cpu(lambda: solve(lane), lane, one_kernel=True)
            return collect(carry, jax.tree.map(lambda a: jnp.asarray(a)[None], outputs))
        # The last lane fills up the last group.
        rows = jnp.minimum(first + jnp.arange(size, dtype=first.dtype), last)
        some = jax.tree.map(lambda a: a[rows], lanes)
        return collect(carry, for_cpu(lambda: jax.vmap(solve)(some), some))

    firsts = size * jnp.arange(groups, dtype=jnp.int32)
    if in_use is None:
        carry, outputs = lax.scan(group, carry, firsts)
    else:
        carry, outputs = _scan_part(group, carry, firsts, last // size + 1)
    return carry, jax.tree.map(lambda a: a.reshape(groups * size, *a.shape[2:])[:count], outputs)


def _scan_part(step: Callable, carry: Carry, xs: jax.Array, length: Any) -> tuple[Carry, Any]:
    """`lax.scan` over the first `length` of `xs`, which may be traced."""
    step = jax.jit(step)  # so that it is traced once
    like = jax.eval_shape(step, carry, xs[0])[1]

    def body(i: jax.Array, both: tuple[Carry, Any]) -> tuple[Carry, Any]:
        carry, y = step(both[0], xs[i])
        put = lambda all, one: lax.dynamic_update_index_in_dim(all, one, i, 0)
        return carry, jax.tree.map(put, both[1], y)

    blank = jax.tree.map(lambda a: jnp.zeros_like(a, shape=(len(xs), *a.shape)), like)
    return lax.fori_loop(jnp.int32(0), length, body, (carry, blank))


def batchable(alone: Callable, in_batch: Callable, size: int, reporter: Callable) -> Callable:
    """`alone`, with a rule that makes `jax.vmap` run `in_batch` in groups.

    Both return (state, history). `reporter(count)` gives a function to call on each group's states.
    """
    wrapped = jax.custom_batching.custom_vmap(
        lambda *inputs: for_cpu(lambda: alone(*inputs), inputs, one_kernel=True)
    )

    @wrapped.def_vmap
    def rule(count: int, in_batched: Any, *inputs: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(inputs)
        batched = jax.tree.leaves(in_batched)
        lanes = {i: leaf for i, leaf in enumerate(leaves) if batched[i]}

        def solve(lane: dict[int, jax.Array], lanes: int = 1) -> Any:
            own = jax.tree.unflatten(
                structure, [lane.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            return in_batch(*own, lanes=lanes)

        # XLA spreads sharded lanes best in lockstep. A symbolic count cannot be cut into groups.
        if mesh_of(lanes) or jax.export.is_symbolic_dim(count) or count == 0:
            with within_mesh(lanes):
                outputs = for_cpu(lambda: jax.vmap(solve)(lanes), lanes)
        else:
            report, together = reporter(count), functools.partial(solve, lanes=min(size, count))
            _, outputs = in_groups(
                together, lanes, size, lambda _, runs: (report(runs[0]), runs), None
            )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return wrapped

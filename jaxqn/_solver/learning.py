"""What a method learns from a step. Restart and skip are written here, once."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import divide, dot, max_norm
from jaxqn._core.sharding import on_mesh
from jaxqn._methods import Memory, Method, Pair


def learn(
    method: Method,
    memory: Memory,
    pair: Pair,
    telling: Array,
    restarting: Array,
    fresh_start: Callable[[], tuple[Array, Array | bool]],
) -> tuple[Memory, Array]:
    """The memory after a step, and whether the update was made.

    A step that is not `telling` changes nothing. If `restarting`, the memory first goes back to
    the diagonal that `fresh_start` gives, which also says whether to scale it to the step.
    """

    def restart(memory: Memory) -> Memory:
        diagonal, rescale = fresh_start()
        gamma = initial_scale(pair, diagonal)
        return method.restart(memory, jnp.where(rescale & (gamma > 0), gamma, 1) * diagonal)

    memory = lax.cond(telling & restarting, restart, lambda m: m, memory)
    usable = telling & method.usable(memory, pair)
    memory, learnt = lax.cond(
        usable, lambda m: (method.update(m, pair), True), lambda m: (m, False), memory
    )
    return memory, on_mesh(learnt)


def initial_scale(pair: Pair, diagonal: Array) -> Array:
    """sᵀy / yᵀH₀y, for a diagonal H₀."""
    size = max_norm(pair.y)
    y = divide(pair.y, size)  # so that the square neither overflows nor underflows
    return divide(divide(divide(pair.sy, size), size), dot(y, diagonal * y))

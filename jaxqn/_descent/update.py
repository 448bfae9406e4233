"""When H is updated, skipped or begun afresh. Every entry point follows this one policy."""

from collections.abc import Callable

from jax import Array

from jaxqn._core.arithmetic import divide, dot, max_norm
from jaxqn._core.control import branch
from jaxqn._core.engine import xp
from jaxqn._methods import Memory, Method, Pair


def update_hessian(
    method: Method,
    memory: Memory,
    pair: Pair,
    pair_is_reliable: Array,
    restarting: Array,
    restart: Callable[[Memory], Memory],
) -> tuple[Memory, Array]:
    """The memory after a step, and whether the update was made.

    An unreliable pair changes nothing. If `restarting`, the memory first goes through `restart`.
    """
    memory = branch(pair_is_reliable & restarting, lambda: restart(memory), lambda: memory)
    usable = pair_is_reliable & method.usable(memory, pair)
    updated = lambda: (method.update(memory, pair), xp.bool_(True))
    return branch(usable, updated, lambda: (memory, xp.bool_(False)))


def restart_from_identity(
    method: Method, memory: Memory, pair: Pair, sizes: Array | float = 1.0
) -> Memory:
    """The identity is that of the variables x / sizes."""
    gamma = initial_scale(pair, sizes) if method.scale_initial else 1.0
    diagonal = xp.where(gamma > 0, gamma, 1) * sizes * sizes
    return method.restart(memory, diagonal * xp.ones_like(pair.x))


def has_scale(method: Method, pair: Pair, pair_is_reliable: Array, updated: Array) -> Array:
    """Whether the step of a restart gave H a scale. SR1 always skips the pair that scaled H."""
    return updated | (pair_is_reliable & (pair.sy > 0)) if method.scale_initial else updated


def must_restart(
    method: Method, pair: Pair, *, unscaled: Array, may_ask: Array | bool, slope: Array
) -> Array:
    """Whether the next step is by steepest descent, with H begun afresh after it.

    That is so while H has been `unscaled` since the last restart; if the method asks
    for it after a step where it `may_ask`; and if the `slope` of its direction is no descent.
    """
    descends = (slope < 0) & (slope > -xp.inf)
    return unscaled | (may_ask & method.wants_restart(pair)) | ~descends


def initial_scale(pair: Pair, sizes: Array | float = 1.0) -> Array:
    """sᵀy / yᵀy, in the variables x / sizes."""
    size = max_norm(y := sizes * pair.y)
    y = divide(y, size)  # so that the square neither overflows nor underflows
    return divide(divide(divide(pair.sy, size), size), dot(y, y))

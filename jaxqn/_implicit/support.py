"""Whether the bounds that hold x are those that hold the exact minimum.

A derivative jumps where they change, so it can be far off however small the error of x is.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._bounds import Box
from jaxqn._core.arithmetic import barrier, divide
from jaxqn._implicit.symmetry import Minimum
from jaxqn._linalg import Map

# Margins, in units of one sample of their noise. Answers often touch a bound with no force, and
# then either side's derivative will do. At a kink of an L1 penalty that is chance, so noise must
# not decide the side.
_AT_A_BOUND, _AT_A_KINK = -30.0, 3.0


class Local(NamedTuple):
    """The Hessian at x."""

    free: Array
    root_diagonal: Array
    product: Map  # in all variables
    solve: Map  # in the free ones


def is_in_doubt(minimum: Minimum, hessian: Local, near: Array) -> Array:
    """Whether Newton's step frees or binds a variable. `near` differs in the last digits of x."""
    x, box, free = minimum.x, cast(Box, minimum.feasible), hessian.free
    g, g_near = barrier(lax.map(minimum.gradient, jnp.stack([x, near])))
    noise = g_near - g - hessian.product(near - x)
    side = jnp.where(box.active(x) != 0, box.active(x), -jnp.sign(g))
    landed = jnp.where(free, x, jnp.where(side > 0, box.upper, box.lower))
    forces = jnp.stack([g + hessian.product(landed - x), noise])

    def relaxed(force: Array) -> tuple[Array, Array]:
        step = -hessian.solve(force)
        return step, force + hessian.product(step)

    (step, jitter), (force, shake) = lax.map(relaxed, forces)
    room = jnp.minimum(x - box.lower + step, box.upper - x - step)
    alone = divide(divide(jnp.abs(noise), hessian.root_diagonal), hessian.root_diagonal)
    margin = jnp.where(free, room, -side * force)
    doubt = jnp.where(free, jnp.abs(jitter) + alone, jnp.abs(shake) + jnp.abs(noise))
    needed = _AT_A_BOUND * (doubt + minimum.eps * jnp.abs(jnp.where(free, x, g)))
    if box.l1:
        needed = jnp.where(box.l1.weights > 0, _AT_A_KINK * doubt, needed)
    return jnp.any((margin < needed) & (box.lower < box.upper))

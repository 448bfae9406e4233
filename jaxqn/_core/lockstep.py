"""A loop whose lanes under `vmap` do not all wait for the slowest few."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqn._core.arithmetic import select
from jaxqn._core.engine import Tree

# In fewer lanes a pass costs little more than launching its kernels, so a narrower one saves
# nothing, and would be compiled too.
WIDE = 4096

# The last of every so many lanes go on by themselves.
STRAGGLERS = 16


def while_loop(
    goes_on: Callable[[Tree], Array], body: Callable[[Tree, Any], Tree], carry: Tree, data: Any
) -> Tree:
    """`body(carry, data)` must capture nothing that differs between the lanes."""

    def alone(carry: Tree, data: Any) -> Tree:
        return lax.while_loop(goes_on, lambda carry: body(carry, data), carry)

    loop = custom_vmap(alone)

    @loop.def_vmap
    def _(count: int, batched: list, carry: Tree, data: Any) -> tuple[Tree, Any]:
        widen = lambda a, own: a if own else jnp.broadcast_to(a, (count, *a.shape))
        carry = jax.tree.map(widen, carry, batched[0])
        leaves, structure = jax.tree.flatten(data)
        lanes = {i: leaves[i] for i, own in enumerate(jax.tree.leaves(batched[1])) if own}
        of = lambda lane: jax.tree.unflatten(structure, (dict(enumerate(leaves)) | lane).values())
        finish = jax.vmap(lambda carry, lane: alone(carry, of(lane)))
        everywhere = jax.tree.map(lambda _: True, carry)
        if count < WIDE:
            return finish(carry, lanes), everywhere

        few, running = count // STRAGGLERS, jax.vmap(goes_on)
        step = jax.vmap(lambda carry, lane: select(goes_on(carry), body(carry, of(lane)), carry))
        carry = lax.while_loop(lambda c: jnp.sum(running(c)) > few, lambda c: step(c, lanes), carry)
        # A lane that fills up the rows gets the same result each time.
        (rows,) = jnp.nonzero(running(carry), size=few)
        last = finish(*jax.tree.map(lambda a: a[rows], (carry, lanes)))
        return jax.tree.map(lambda a, new: a.at[rows].set(new), carry, last), everywhere

    return loop(carry, data)

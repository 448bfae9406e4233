"""Telling XLA what to compute in one piece.

A fusion is a group of operations that XLA compiles as one routine. Each takes some milliseconds to
compile, and on a CPU it has only one result, unless it is a reduction. So left alone, XLA makes a
fusion of every scalar, and repeats in each the arithmetic that they share. Fusing them costs
three buffers each at every call of the program, so it pays only where many share much.
"""

import jax
import numpy as np
from jax import Array, lax

from jaxqn._core.arithmetic import Tree
from jaxqn._core.sharding import mesh_of


def together(tree: Tree, since: object = None) -> Tree:
    """`tree`, with its scalars computed by one fusion, but for those it has had `since`."""
    leaves, structure = jax.tree.flatten(tree)
    old = {id(leaf) for leaf in jax.tree.leaves(since)}
    is_new = lambda leaf: (
        isinstance(leaf, jax.core.Tracer) and not leaf.ndim and id(leaf) not in old
    )
    new = {id(leaf): leaf for leaf in leaves if is_new(leaf)}
    if len(new) < 2 or mesh_of(new):
        return tree
    fused = dict(zip(new, _identity(tuple(new.values())), strict=True))
    return jax.tree.unflatten(structure, [fused.get(id(leaf), leaf) for leaf in leaves])


@jax.custom_jvp
def _identity(scalars: tuple[Array, ...]) -> tuple[Array, ...]:
    """As sums with −0, which changes no number. A broadcast would keep divisions out of it."""
    zeros = tuple(np.array(-0.0).astype(a.dtype) for a in scalars)
    pairs = (
        lax.concatenate([lax.reshape(a, (1,)), z[None]], 0)
        for a, z in zip(scalars, zeros, strict=True)
    )
    add = lambda a, b: (lax.bitwise_or if a.dtype == bool else lax.add)(a, b)
    return lax.reduce(tuple(pairs), zeros, lambda left, right: tuple(map(add, left, right)), (0,))


_identity.defjvp(lambda primals, tangents: (_identity(*primals), tangents[0]))

"""Starts for `multistart`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._core.layout import PyTree
from jaxqn._inputs.variables import as_floats


@jax.transfer_guard("allow")
def sample_starts(key: Array, count: int, lower: PyTree, upper: PyTree) -> PyTree:
    """`count` well-spread points in a box: a Latin hypercube.

    Each variable has one point in each of `count` equal slices of its range.

        >>> jaxqn.sample_starts(jax.random.key(0), 100, jnp.zeros(3), 5.0).shape
        (100, 3)

    Args:
        lower, upper: Pytrees like x0 whose leaves broadcast together. One may be a scalar.
    """
    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"count must be a positive int, not {count!r}.")
    if jax.tree_util.all_leaves([lower]):
        lower = jax.tree.broadcast(lower, upper)
    lows, structure = jax.tree.flatten(lower)
    highs = jax.tree.leaves(jax.tree.broadcast(upper, lower))
    keys = jax.random.split(key, len(lows))
    leaves = [_hypercube(k, count, a, b) for k, a, b in zip(keys, lows, highs, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def _hypercube(key: Array, count: int, low: Array, high: Array) -> Array:
    width = as_floats(jnp.subtract(*jnp.broadcast_arrays(high, low)))
    if not isinstance(width, jax.core.Tracer) and not jnp.all(jnp.isfinite(width) & (width >= 0)):
        raise ValueError("sample_starts needs a finite box with lower ≤ upper.")
    order_key, offset_key = jax.random.split(key)
    shape = (count, *width.shape)
    slices = jax.lax.broadcasted_iota(jnp.int32, shape, 0)
    slices = jax.random.permutation(order_key, slices, axis=0, independent=True)
    share = (
        slices.astype(width.dtype) + jax.random.uniform(offset_key, shape, width.dtype)
    ) / count
    low, high = (
        jnp.broadcast_to(jnp.asarray(side).astype(width.dtype), shape) for side in (low, high)
    )
    return jnp.minimum(low + share * (high - low), high)

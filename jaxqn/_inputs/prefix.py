"""An option that is given for each variable, as a pytree like x0 or a prefix of it."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._core import data
from jaxqn._core.layout import PyTree
from jaxqn._inputs.labels import aligned, labels_of


def completed(prefix: Any, tree: PyTree) -> Any:
    """With None for each key of `tree` that a dict leaves out."""

    def complete(given: Any, part: Any) -> Any:
        if isinstance(part, Mapping) and len(labels := labels_of(given)) == 1:
            given = dict(given.items()) if any(key in part for key in labels[0]) else given
        if not (isinstance(given, Mapping) and isinstance(part, Mapping)):
            return given
        if unknown := [key for key in given if key not in part]:
            raise ValueError(f"x0 has no key {unknown[0]!r}, but only {list(part)!r:.200}")
        keyed, structure = jax.tree.flatten_with_path(part, lambda node: node is not part)
        children = [completed(given.get(key.key), child) for (key,), child in keyed]
        return jax.tree.unflatten(structure, children)

    ends = lambda node: node is None or isinstance(node, Mapping)
    return jax.tree.map(complete, prefix, tree, is_leaf=ends)


def per_leaf(given: Any, x0: PyTree, default: Any, name: str) -> list:
    """The option's value for each leaf of x0, whose leaves need only a shape."""

    def matched(value: Any, leaf: Any) -> Any:
        value = data.as_quantity(aligned(value, labels_of(leaf), default), name)
        if np.broadcast_shapes(np.shape(value), np.shape(leaf)) != np.shape(leaf):
            raise ValueError(f"it has shape {np.shape(value)}, and its leaf {np.shape(leaf)}")
        return value

    def spread(value: Any, subtree: PyTree) -> list:
        return [matched(default if value is None else value, a) for a in jax.tree.leaves(subtree)]

    if isinstance(given, list | tuple) and jax.tree_util.all_leaves([x0]):
        given = [default if entry is None else entry for entry in given]
        traced = any(isinstance(entry, jax.core.Tracer) for entry in jax.tree.leaves(given))
        given = jnp.asarray(given) if traced else np.asarray(given)
    spread_out = jax.tree.map(spread, completed(given, x0), x0, is_leaf=lambda node: node is None)
    return jax.tree.leaves(spread_out)

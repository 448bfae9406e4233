"""Leaves that JAX cannot trace, such as functions and strings, hidden in a pytree's structure."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A node with no leaves. It is compared by value if that is hashable, else by identity."""

    value: Any = dataclasses.field(compare=False)
    key: tuple = dataclasses.field(repr=False)

    @classmethod
    def of(cls, value: Any) -> "Static":
        try:
            hash(key := value)
        except TypeError:
            key = id(value)
        return cls(value, (type(value), key))


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray)


def is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm"
    number = isinstance(leaf, jax.Array | np.number | int | float | complex)
    return number and not isinstance(leaf, bool | enum.Enum)


def hide(tree: Any, traced: Callable[[Any], bool]) -> Any:
    return jax.tree.map(lambda leaf: leaf if traced(leaf) else Static.of(leaf), tree)


def reveal(tree: Any) -> Any:
    return _replace(tree, lambda node: node.value)


def blank(tree: Any) -> Any:
    """With None for what is hidden, as in a gradient."""
    return _replace(tree, lambda _: None)


def hides_any(tree: Any) -> bool:
    return any(map(_is_static, jax.tree.leaves(tree, _is_static)))


def model_of(structure: Any) -> Any:
    return jax.tree.unflatten(structure, [0] * structure.num_leaves)


def hide_like(tree: Any, structure: Any) -> Any:
    """`tree` with the hidden nodes of this structure, whatever it holds in their places."""
    if not hides_any(model := model_of(structure)):
        return tree
    choose = lambda node, own: node if _is_static(node) else own
    return jax.tree.map(choose, model, tree, is_leaf=_is_static)


def _replace(tree: Any, by: Callable[[Static], Any]) -> Any:
    return jax.tree.map(lambda a: by(a) if _is_static(a) else a, tree, is_leaf=_is_static)


def _is_static(node: Any) -> bool:
    return isinstance(node, Static)

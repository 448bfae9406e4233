"""The parts of x0 that a solve holds still.

A whole leaf is no variable at all. A single entry stays in the vector, and f ignores it.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn._core import static
from jaxqn._core.engine import xp
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.numpy_like import is_key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fixed:
    """Leaves are known by their index in x0. The variables are a dict of the leaves that move."""

    values: dict[int, Array]  # of each leaf that is fixed, wholly or in part
    masks: dict[int, Array]  # of each leaf that is fixed in part
    treedef: Any = dataclasses.field(metadata={"static": True})

    @property
    def moving(self) -> list[int]:
        leaves = range(self.treedef.num_leaves)
        return [i for i in leaves if i in self.masks or i not in self.values]

    def of_moving(self, per_leaf: Sequence[Any]) -> list[Any]:
        return [per_leaf[i] for i in self.moving]

    def variables(self, tree: PyTree, fill: float = 0) -> PyTree:
        """What moves of a tree like x0, with `fill` for the fixed entries."""
        leaves = self.treedef.flatten_up_to(tree)
        return {i: self._masked(i, fill, leaves[i]) for i in self.moving}

    def merge(self, variables: PyTree) -> PyTree:
        """The tree like x0 that these variables make with the fixed values."""
        moved = {i: self._masked(i, self.values.get(i), leaf) for i, leaf in variables.items()}
        return self._tree(self.values | moved)

    def pad(self, variables: PyTree) -> PyTree:
        """The same, with 0 for all that is fixed, and None for what is no array."""
        moved = {i: self._masked(i, 0, leaf) for i, leaf in variables.items()}
        return static.blank(self._tree(jax.tree.map(_zeros_like, self.values) | moved))

    def entries(self, layout: Layout) -> Array:
        """Which entries of the solver's vector are fixed."""
        if not self.masks:
            return xp.bool_(False)
        ones = layout.unflatten(xp.ones(layout.size, layout.dtype))
        return layout.flatten({i: self._masked(i, 0, leaf) for i, leaf in ones.items()}) == 0

    def l1_norm(self, weights: Sequence[Any]) -> Any:
        """Of the fixed floats, with these weights for the leaves."""
        floats = {i: a for i, a in self.values.items() if xp.issubdtype(a.dtype, xp.inexact)}
        terms = (
            weights[i] * xp.abs(xp.where(self.masks.get(i, True), a, 0)) for i, a in floats.items()
        )
        return sum(map(xp.sum, terms))

    def _masked(self, i: int, fixed: Any, leaf: Array) -> Array:
        return xp.where(self.masks[i], fixed, leaf) if i in self.masks else leaf

    def _tree(self, leaves: dict[int, Array]) -> PyTree:
        return self.treedef.unflatten([leaves[i] for i in sorted(leaves)])


class NothingFixed(NamedTuple):
    """`Fixed`'s functions, doing nothing."""

    def of_moving(self, per_leaf: Sequence[Any]) -> list[Any]:
        return list(per_leaf)

    def variables(self, tree: PyTree, fill: float = 0) -> PyTree:
        return tree

    def merge(self, variables: PyTree) -> PyTree:
        return variables

    def pad(self, variables: PyTree) -> PyTree:
        return static.blank(variables)

    def entries(self, layout: Layout) -> Array:
        return xp.bool_(False)

    def l1_norm(self, weights: Sequence[Any]) -> Any:
        return 0


Held = Fixed | NothingFixed


def _zeros_like(leaf: Array) -> Array:
    return xp.zeros(leaf.shape, bool) if is_key(leaf) else xp.zeros_like(leaf)

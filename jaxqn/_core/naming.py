"""The entries of a pytree by name, for messages."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxqn._core.layout import PyTree

_MOST_NAMES = 6


def named(x: PyTree) -> Iterator[tuple[str, Any]]:
    """The arrays of a tree like x0, each with its name."""
    for path, leaf in jax.tree.leaves_with_path(x):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        yield name if name and not name[0].isdigit() else f"x{jax.tree_util.keystr(path)}", leaf


def listed(x: PyTree, flags: PyTree, count: int = 0) -> str:
    """The flagged entries of x, as in "a, b[2] and 7 more". There are at least `count`."""
    pairs = [*zip((name for name, _ in named(x)), jax.tree.leaves(flags), strict=True)]
    names = [
        f"{name}{index.tolist() or ''}"
        for name, flagged in pairs
        for index in np.argwhere(flagged)[:_MOST_NAMES]
    ][:_MOST_NAMES]
    if more := max(count, sum(np.count_nonzero(flagged) for _, flagged in pairs)) - len(names):
        names.append(f"{more:,} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def largest_entry(tree: PyTree) -> tuple[tuple, str, float]:
    """The path and the index of the entry of largest size, and that size."""
    leaves = [(path, np.abs(a)) for path, a in jax.tree.leaves_with_path(tree)]
    if not leaves:
        return (), "", 0.0
    path, sizes = max(leaves, key=lambda pair: np.nan_to_num(pair[1], nan=np.inf).max(initial=0))
    index = np.unravel_index(np.argmax(sizes), sizes.shape) if sizes.size else ()
    return path, f"{[*map(int, index)] or ''}", sizes.max(initial=0)

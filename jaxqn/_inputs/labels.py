"""Options that come as pandas' tables, matched to x0 by their labels."""

from typing import Any

import numpy as np

from jaxqn._core import data


class Labelled(np.ndarray):
    """The values of a table in x0. What is computed from them has no labels."""

    labels: tuple = ()  # for each axis


def labels_of(leaf: Any) -> tuple:
    if isinstance(leaf, Labelled):
        return leaf.labels
    return tuple(list(axis) for axis in getattr(leaf, "axes", ())) if data.is_table(leaf) else ()


def with_labels(array: Any, labels: tuple) -> Any:
    if labels and isinstance(array, np.ndarray):
        array = array.view(Labelled)
        array.labels = labels
    return array


def aligned(option: Any, labels: tuple, default: Any) -> Any:
    """In the order of `labels`, with the `default` for any that it leaves out."""
    axes = zip(labels_of(option)[::-1], labels[::-1], strict=False)  # as they would broadcast
    for back, (given, wanted) in enumerate(axes, 1):
        numbered = any(axis == list(range(len(axis))) for axis in (given, wanted))
        if given == wanted or (numbered and set(given).isdisjoint(wanted)):
            continue
        if len(set(given)) < len(given) or not set(given) <= set(wanted):
            raise ValueError(
                f"its labels {given!r:.60} must be distinct, and among x0's, {wanted!r:.60}. To go "
                "by position, pass its .to_numpy()"
            )
        option = option.reindex(wanted, axis=option.ndim - back, fill_value=default)
    return option

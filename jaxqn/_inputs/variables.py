"""Reading the user's `x0` and `hess_inv0`."""

import contextlib
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn._core import data, static
from jaxqn._core.engine import xp
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.static import is_number
from jaxqn._inputs.labels import aligned, labels_of, with_labels
from jaxqn._inputs.prefix import completed


def read_variables(x0: PyTree, fixed: Any = None, name: str = "x0") -> PyTree:
    """x0, with what JAX need not trace hidden: all that is no number, and fixed Python ints."""

    def with_ints_hidden(mask: Any, part: PyTree) -> PyTree:
        whole = isinstance(mask, bool | np.bool_) and mask
        return static.hide(part, lambda leaf: not (whole and isinstance(leaf, int)))

    def values(leaf: Any) -> Any:
        return with_labels(data.values(leaf), labels_of(leaf))

    def quantity(leaf: Any) -> Any:
        read = data.as_quantity(leaf, name)
        return read if read is leaf else with_labels(read, labels_of(leaf))

    hidden = static.hide(jax.tree.map(values, x0), is_number)
    with contextlib.suppress(ValueError, TypeError):  # reading the mask explains what is wrong
        fixed = completed(fixed, hidden)
        hidden = jax.tree.map(with_ints_hidden, fixed, hidden, is_leaf=lambda node: node is None)
    hidden = jax.tree.map(quantity, hidden)
    if not any(is_variable(leaf) and np.size(leaf) for leaf in jax.tree.leaves(hidden)):
        if not jax.tree.leaves(x0) or all(map(is_number, jax.tree.leaves(x0))):
            raise ValueError(f"{name} is empty, or all fixed. Give at least one free variable.")
        raise TypeError(
            f"{name} is {x0!r:.60}, and holds no number to vary. Give an array or a pytree of them."
        )
    return hidden


def is_variable(array: Any) -> bool:
    """Arrays of bools and PRNG keys are not."""
    return xp.issubdtype(jax.dtypes.result_type(array), xp.number)


def as_floats(x0: PyTree) -> PyTree:
    """Arrays with firm dtypes. Integers become the default float."""

    def convert(leaf: Any) -> Array:
        dtype = jax.dtypes.result_type(leaf)
        return xp.asarray(leaf).astype(
            dtype if xp.issubdtype(dtype, xp.inexact) else xp.result_type(float)
        )

    return jax.tree.map(convert, x0)


def read_matrix(hess_inv0: PyTree, x0: PyTree) -> PyTree:
    """A table's values, in the order of x0's labels."""
    if not data.is_table(hess_inv0):
        return hess_inv0
    try:
        table = aligned(hess_inv0, labels_of(x0) * hess_inv0.ndim, np.nan)
    except ValueError as error:
        raise ValueError(f"hess_inv0 does not match x0 ({error}).") from None
    if table.shape != hess_inv0.shape:
        raise ValueError("hess_inv0 does not match x0. Give it every label of x0.")
    return data.values(table)


def initial_matrix(hess_inv0: PyTree, layout: Layout) -> Array | None:
    """H₀ in the solver's terms: a scalar, a diagonal or a matrix."""
    if hess_inv0 is None:
        return None
    n, leaves = layout.size, jax.tree.leaves(hess_inv0)
    shapes = [()] if layout.intact else [(), (n,), (n, n)]
    if jax.tree_util.all_leaves([hess_inv0]) and xp.shape(hess_inv0) in shapes:
        return xp.asarray(hess_inv0).astype(layout.dtype)
    like_x0 = jax.tree.structure(hess_inv0) == layout.treedef and all(
        xp.shape(leaf) == like.shape for leaf, like in zip(leaves, layout.leaves, strict=True)
    )
    if like_x0 and not layout.has_complex:
        return layout.flatten(hess_inv0)
    raise ValueError(
        f"hess_inv0 must be a scalar, a diagonal (shape ({n},), or a pytree like x0) or an array "
        f"of shape ({n}, {n}), but has shape {jax.tree.map(xp.shape, hess_inv0)}."
    )

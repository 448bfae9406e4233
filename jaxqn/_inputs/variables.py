"""Reading the user's `x0` and `hess_inv0`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._core.layout import Layout, PyTree


def check_variables(x0: PyTree, name: str = "x0") -> None:
    for path, leaf in jax.tree.leaves_with_path(x0):
        numeric = isinstance(leaf, jax.Array | np.ndarray | np.number | int | float | complex)
        if not numeric or not jnp.issubdtype(jax.dtypes.result_type(leaf), jnp.number):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is {leaf!r:.60}, not a number or an array of "
                "numbers. Keep only the parameters there and pass the rest in args; for an "
                "Equinox model, use eqx.partition(model, eqx.is_inexact_array)."
            )
    if not any(np.size(leaf) for leaf in jax.tree.leaves(x0)):
        raise ValueError(f"{name} is empty. Give at least one variable.")


def as_floats(x0: PyTree) -> PyTree:
    """Arrays with firm dtypes. Integers become the default float."""

    def convert(leaf: Any) -> Array:
        dtype = jax.dtypes.result_type(leaf)
        return jnp.asarray(leaf).astype(
            dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float)
        )

    return jax.tree.map(convert, x0)


def initial_matrix(hess_inv0: PyTree, layout: Layout) -> Array | None:
    """H₀ in the solver's terms: a scalar, a diagonal or a matrix."""
    if hess_inv0 is None:
        return None
    n, leaves = layout.size, jax.tree.leaves(hess_inv0)
    shapes = [()] if layout.intact else [(), (n,), (n, n)]
    if jax.tree_util.all_leaves([hess_inv0]) and jnp.shape(hess_inv0) in shapes:
        return jnp.asarray(hess_inv0).astype(layout.dtype)
    like_x0 = jax.tree.structure(hess_inv0) == layout.treedef and all(
        jnp.shape(leaf) == like.shape for leaf, like in zip(leaves, layout.leaves, strict=True)
    )
    if like_x0 and not layout.has_complex:
        return layout.flatten(hess_inv0)
    raise ValueError(
        f"hess_inv0 must be a scalar, a diagonal (shape ({n},), or a pytree like x0) or an array "
        f"of shape ({n}, {n}), but has shape {jax.tree.map(jnp.shape, hess_inv0)}."
    )

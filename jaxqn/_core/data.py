"""Data as people hold it: pandas' tables, masked arrays, and integers too wide for JAX."""

from typing import Any

import jax
import numpy as np


def is_table(leaf: Any) -> bool:
    """Whether it has numbers to give NumPy but is no array, as a Series or a DataFrame."""
    if isinstance(leaf, jax.Array | np.ndarray | np.generic) or not hasattr(leaf, "to_numpy"):
        return False
    return hasattr(leaf, "__array__") and not isinstance(leaf, type)


def values(leaf: Any) -> Any:
    """A table's values, and any other leaf as it is."""
    if not is_table(leaf):
        return leaf
    array = np.asarray(leaf)
    try:
        return array if array.dtype != object else array.astype(float)
    except (TypeError, ValueError):  # it holds names, say
        return leaf


def columns(leaf: Any) -> Any:
    """A table with named columns as a dict of their values."""
    named = is_table(leaf) and hasattr(leaf, "columns")
    return {name: values(leaf[name]) for name in leaf.columns} if named else values(leaf)


def as_quantity(leaf: Any, name: str) -> Any:
    """A leaf that is meant as real numbers, so that wide integers may become floats."""
    leaf = _unmasked(values(leaf), name)
    return np.asarray(leaf, float) if _is_too_wide(leaf) else leaf


def as_datum(leaf: Any, name: str) -> Any:
    """A leaf that JAX will take as it is. Its integers may be indices or seeds."""
    if _is_too_wide(leaf := _unmasked(leaf, name)):
        raise ValueError(
            f"{name} holds integers as large as {np.max(np.abs(np.asarray(leaf, float))):.3g}, "
            f"which overflow JAX's {jax.dtypes.canonicalize_dtype(np.int64)}. Make them floats, "
            "as with np.asarray(a, float), or turn on jax_enable_x64."
        )
    return leaf


def _unmasked(leaf: Any, name: str) -> Any:
    if np.ma.is_masked(leaf):
        raise ValueError(
            f"{name} holds a masked array, and JAX would ignore its mask. Leave the masked points "
            "out, or pass a.filled(0) and ~a.mask, and use the second as weights."
        )
    return leaf.data if isinstance(leaf, np.ma.MaskedArray) else leaf


def _is_too_wide(leaf: Any) -> bool:
    on_host = isinstance(leaf, np.ndarray | np.integer) and leaf.dtype.kind in "iu"
    if not (type(leaf) is int or (on_host and leaf.size)):
        return False
    dtype = getattr(leaf, "dtype", None) or np.dtype(np.int64)
    if on_host and jax.dtypes.canonicalize_dtype(dtype.newbyteorder("=")) == dtype:
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(dtype.newbyteorder("=")))
    return bool(np.min(leaf) < limits.min or np.max(leaf) > limits.max)

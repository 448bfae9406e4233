"""Data as people hold it: pandas' tables, masked arrays, and numbers too wide for JAX."""

from typing import Any

import jax
import numpy as np

# From here on, float32 keeps under three decimals. Dates and times lie above, as days or seconds.
_LARGE = 2.0**15

# Rounding spoils data if it exceeds these shares of the step between neighbours and of the range.
# By the second, the offset is to blame, and not the mere number of points.
_OF_STEP, _OF_RANGE = 0.02, 1e-5

# So many rows and columns are examined, and so much of each, since an array may be a memory map.
_LINES, _LENGTH = 32, 2**16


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


def returned(tree: Any) -> Any:
    """The numbers that a function has given, without their labels."""
    return jax.tree.map(lambda leaf: _unmasked(values(leaf), "The result of fun"), tree)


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
    for line in _narrowed_lines(leaf):
        error, steps = np.max(np.abs(line - line.astype(np.float32))), np.abs(np.diff(line))
        steps = steps[steps > 8 * np.spacing(np.abs(line[1:]))]  # the others are equal values
        if steps.size and error > max(_OF_STEP * np.median(steps), _OF_RANGE * np.ptp(line)):
            raise ValueError(
                f"{name} holds float64 values near {line[0]:.6g} that lie about "
                f"{np.median(steps):.2g} apart, and JAX's float32 would move them by up to "
                f"{error:.2g}. Subtract their offset first, or turn on jax_enable_x64."
            )
    return leaf


def _narrowed_lines(leaf: Any) -> list[np.ndarray]:
    """The rows and columns of large numbers, in an array that JAX would round to float32."""
    wide = isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" and leaf.itemsize > 4
    if not wide or leaf.size < 2 or jax.dtypes.canonicalize_dtype(float) == np.float64:
        return []
    inner = (0,) * (leaf.ndim - 2)
    first, last = np.atleast_2d(leaf[:, *inner].T if inner else leaf.T), np.atleast_2d(leaf[inner])
    blocks = [block[:_LINES, :_LENGTH] for block in (first, last)[: leaf.ndim]]
    most = np.finfo(np.float32).max
    lines = (line for block in blocks for line in block[np.any(np.abs(block) >= _LARGE, axis=1)])
    return [kept for line in lines if (kept := line[np.abs(line) < most]).size]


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

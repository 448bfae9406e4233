"""NumPy with the manners of `jax.numpy`, and quick on scalars, which most of a small step is.

A choice between Python numbers does not widen float32, and a factorisation that fails gives NaN.
"""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import get_lapack_funcs

_ARRAY, _PYTHON, _INTEGERS = np.ndarray, {bool, int, float}, {np.int16, np.int32}

# LAPACK is quickest with room for so many columns at a time.
_BLOCK = 64


def is_key(array: Any) -> bool:
    dtype = getattr(array, "dtype", None)
    return not isinstance(dtype, np.dtype | None) and jnp.issubdtype(dtype, jax.dtypes.prng_key)


@functools.cache
def namespace(dtype: np.dtype) -> dict[str, Any]:
    """The functions for a solve in this dtype."""

    real = dtype.type

    def typed(number: Any, other: Any) -> Any:
        if type(number) is float or type(other) is float:
            return real(number)
        return _whole(number)

    def where(condition: Any, a: Any, b: Any) -> Any:
        kind, other = type(a), type(b)
        if type(condition) is _ARRAY:
            return np.where(
                condition, typed(a, b) if kind in _PYTHON and other in _PYTHON else a, b
            )
        if not condition:
            a, b, kind, other = b, a, other, kind
        if kind is real:
            if other is real or other in _PYTHON:
                return a
        elif kind in _PYTHON:
            if other in _PYTHON:
                return typed(a, b)
            if other is real or (kind is int and other in _INTEGERS):
                return other(a)
        elif kind is _ARRAY:
            if (
                other in _PYTHON
                and a.dtype == dtype
                or other is _ARRAY
                and (a.shape, a.dtype) == (b.shape, b.dtype)
            ):
                return a
        elif kind is other or (other is int and kind in _INTEGERS):
            return a
        return np.where(True, a, b)[()]

    def minimum(a: Any, b: Any) -> Any:
        if type(a) is _ARRAY or type(b) is _ARRAY:
            return np.minimum(a, b)
        return where(a <= b or a != a, a, b)

    def maximum(a: Any, b: Any) -> Any:
        if type(a) is _ARRAY or type(b) is _ARRAY:
            return np.maximum(a, b)
        return where(a >= b or a != a, a, b)

    def select(conditions: list, choices: list, default: Any = 0) -> Any:
        pairs = reversed([*zip(conditions, choices, strict=True)])
        return functools.reduce(lambda other, pair: where(pair[0], pair[1], other), pairs, default)

    functions = {name: value for name, value in vars(np).items() if name in _USED}
    return functions | {
        "where": where,
        "minimum": minimum,
        "maximum": maximum,
        "clip": lambda a, low, high: minimum(maximum(a, low), high),
        "select": select,
        "abs": abs,
        "asarray": _asarray,
        "zeros": lambda shape, dtype: np.zeros(shape, dtype)[()],
        "ones": lambda shape, dtype: _filled(shape, 1, dtype),
        "full": _filled,
        "zeros_like": lambda a, dtype=None: np.zeros(a.shape, dtype or a.dtype)[()],
        "ones_like": lambda a: _filled(a.shape, 1, a.dtype),
        "stack": np.array,
        "isfinite": lambda a: abs(a) < np.inf,
        "full_like": lambda a, value: _filled(a.shape, value, a.dtype),
        "sum": lambda a, axis=None, **more: np.add.reduce(a, axis, **more),
        "max": lambda a, axis=None, **more: np.maximum.reduce(a, axis, **more),
        "min": lambda a, axis=None, **more: np.minimum.reduce(a, axis, **more),
        "any": lambda a, axis=None: np.logical_or.reduce(a, axis),
        "all": lambda a, axis=None: np.logical_and.reduce(a, axis),
        "outer": np.multiply.outer,
        "append": _append,
        "finfo": functools.cache(jnp.finfo),
        "linalg": _LINALG,
    }


def settled(tree: Any) -> Any:
    """With the dtypes that JAX would have given it."""
    return jax.tree.map(lambda a: np.int32(a) if type(a) is np.int16 else a, tree)


@functools.lru_cache(typed=True)
def _whole(number: int) -> Any:
    """Beside float32, int16 leaves float32. `settled` widens any that stays in a state."""
    if type(number) is bool:
        return np.bool_(number)
    return np.int16(number) if abs(number) < 2**15 else np.int32(number)


def _asarray(a: Any, dtype: Any = None) -> Any:
    if is_key(a):
        return a
    a = np.asarray(a, dtype)
    return a.astype(jax.dtypes.canonicalize_dtype(a.dtype.newbyteorder("=")), copy=False)[()]


def _filled(shape: Any, value: Any, dtype: Any = None) -> Any:
    a = np.empty(shape, dtype)
    a[...] = value
    return a[()]


def _append(a: Any, b: Any) -> np.ndarray:
    return np.concatenate((a, b), axis=None, dtype=np.result_type(a, b))


def _or_nan(function: Callable, harmless: Callable) -> Callable:
    """LAPACK refuses a matrix, or may never return from one, where JAX gives NaN."""

    def call(A: np.ndarray, *others: Any, **options: Any) -> Any:
        try:
            return function(np.asarray_chkfinite(A), *others, **options)
        except (ValueError, np.linalg.LinAlgError):
            return jax.tree.map(lambda a: a * np.nan, function(harmless(A), *others, **options))

    return call


def _qr(A: np.ndarray, mode: str = "reduced") -> Any:
    if mode != "r" or A.ndim > 2:
        return np.linalg.qr(A, mode)  # type: ignore[call-overload]
    packed = get_lapack_funcs("geqrf", (A,))(A, lwork=_BLOCK * max(A.shape[1], 1))[0][
        : min(A.shape)
    ]
    return np.where(np.arange(len(packed))[:, None] <= np.arange(A.shape[1]), packed, 0)


def _cholesky(A: np.ndarray) -> np.ndarray:
    L, failed = get_lapack_funcs("potrf", (A,))(A, lower=True)
    return L * np.nan if failed else L


def _identity(like: np.ndarray) -> np.ndarray:
    return np.broadcast_to(np.eye(*like.shape[-2:], dtype=like.dtype), like.shape)


_LINALG = SimpleNamespace(
    norm=np.linalg.norm,
    qr=_qr,
    cholesky=_cholesky,
    **{name: _or_nan(getattr(np.linalg, name), _identity) for name in ("eigh", "solve", "svd")},
)

_USED = set(vars(jnp)) - {"issubdtype", "result_type", "dtype", "__name__"}

"""Calling a plain Python function from the NumPy engine."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._core import precision, static
from jaxqn._core.engine import on_jax
from jaxqn._core.layout import PyTree


@dataclasses.dataclass
class Outside:
    """`fun`, under the user's own `x64`. It gets JAX's arrays if it fails on NumPy's."""

    fun: Callable
    x64: bool | None
    only_numpy: bool = False
    _convert: Callable | None = None  # of each leaf
    _is_real: bool = False

    def __call__(self, x: PyTree) -> Any:
        with on_jax(), precision.x64(self.x64):
            if not self._convert:
                return self._first(x)
            returned = self.fun(jax.tree.map(self._convert, x))
        if self._is_real and _has_complex(returned):
            raise FloatingPointError("The function became complex, as (-1.0) ** 0.5 is in Python.")
        return returned

    def _first(self, x: PyTree) -> Any:
        try:
            return self._with(_copy, x)
        except (AttributeError, TypeError):
            for dtype in () if self.only_numpy else (None, np.float32):
                with contextlib.suppress(Exception):
                    return self._with(functools.partial(_for_jax, dtype), x)
            raise

    def _with(self, convert: Callable, x: PyTree) -> Any:
        returned = self.fun(jax.tree.map(convert, x))
        self._convert, self._is_real = convert, not _has_complex(returned)
        return returned


def _copy(leaf: Any) -> Any:
    """The function may change it in place."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _for_jax(dtype: Any, leaf: Any) -> Any:
    is_real = getattr(leaf, "dtype", None) == np.float64
    return jnp.asarray(leaf, dtype if is_real else None) if static.is_number(leaf) else leaf


def _has_complex(tree: Any) -> bool:
    return any(
        isinstance(leaf, complex) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind == "c")
        for leaf in jax.tree.leaves(tree)
    )

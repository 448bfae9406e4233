"""A derivative that JAX cannot give. It is an error only for those who ask for it.

A derivative rule must return every tangent, also when the user wants only that of `fun`.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def refused(total: Array, message: str, like: Array) -> Any:
    """A tangent of `like`. `total` is any scalar that is linear in every input tangent."""
    if not jnp.issubdtype(like.dtype, jnp.inexact):
        return np.zeros(like.shape, jax.dtypes.float0)
    return _refuse.bind(total, message=message).astype(like.dtype) * jnp.ones_like(like)


def _forward(total: Array, *, message: str) -> Array:
    # Outside jit, forward mode computes tangents that nobody reads, so it must not raise.
    warnings.warn(f"{message} Until then their forward derivatives are NaN.", stacklevel=2)
    return total * jnp.nan


def _reverse(cotangent: Any, _: Any, *, message: str) -> list[None]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise TypeError(message)


_refuse = Primitive("jaxqn_refuse")
_refuse.def_impl(_forward)
_refuse.def_abstract_eval(lambda total, message: total)
mlir.register_lowering(_refuse, mlir.lower_fun(_forward, multiple_results=False))
batching.defvectorized(_refuse)
ad.deflinear2(_refuse, _reverse)

"""A factor that SciPy holds on the host, in float64.

A factor is no array, so each solve sends its matrix, and the host remembers the last that it has
factored. A solve is thus a pure function, as a callback must be.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array, lax

from jaxqn._core import blas
from jaxqn._core.engine import engine

# Narrow panels are a third quicker on plane graphs, and no slower on others.
SYMMETRIC: dict = {"panel_size": 4, "relax": 1, "options": {"SymmetricMode": True}}

# What made the last factor, the numbers of its matrix, and the factor.
_last: list[tuple] = [(None, (), None)]


def solve(factored: Callable, job: str, numbers: tuple, b: Array) -> Array:
    """`factored(*numbers)(b, job)`, which is like b."""

    def on_host(b: np.ndarray, *numbers: np.ndarray) -> np.ndarray:
        if not all(np.isfinite(a).all() for a in (b, *numbers)):
            return np.full_like(b, np.nan)
        owner, known, solver = _last[0]
        with np.errstate(all="ignore"), blas.one_thread():
            if owner != factored or not all(map(np.array_equal, known, numbers)):
                _last[0] = None, (), None  # so that two factors are never held
                del solver
                solver = factored(*numbers)
                _last[0] = factored, [*map(np.array, numbers)], solver
            return solver(b.astype(float), job).astype(b.dtype)

    if engine.is_numpy:
        return on_host(b, *numbers)  # type: ignore[arg-type, return-value]
    # As raw bits, since the host's thread may have x64 off.
    bits = [lax.bitcast_convert_type(a[..., None], jnp.uint32) for a in (b, *numbers)]
    dtype, like = b.dtype, jax.ShapeDtypeStruct(bits[0].shape, jnp.uint32)
    floats = lambda a: np.asarray(a).view(dtype).reshape(a.shape[: -dtype.itemsize // 4])
    packed = lambda z: np.ascontiguousarray(z).view(np.uint32).reshape(like.shape)
    callback = lambda *bits: packed(on_host(*map(floats, bits)))
    z = jax.pure_callback(callback, like, *bits, vmap_method="sequential")
    return lax.bitcast_convert_type(z, dtype)[..., 0]


def minimum_degree(A: Any) -> np.ndarray:
    """SciPy gives the order only with a factor, so it gets the cheapest: one that drops all."""
    A = (A + scipy.sparse.diags_array(A.sum(axis=0) + 1)).tocsc()
    settings = {"drop_tol": 1, "fill_factor": 1, "permc_spec": "MMD_AT_PLUS_A", **SYMMETRIC}
    return np.argsort(scipy.sparse.linalg.spilu(A, **settings).perm_c)

"""What fits in RAM: a method, checked before any is allocated, and a group of solves."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxqn._core.engine import on_jax
from jaxqn._core.layout import Layout
from jaxqn._methods import LBFGS, Method
from jaxqn._runtime import batching, pool
from jaxqn._solver.origin import Start

# The loop holds a method's memory, and the result or an update holds a second copy.
_COPIES = 2

# To form or factor a matrix takes at least the identity, the matrix and the answer.
_MATRIX_COPIES = 3

# Less than this is not worth asking the system about.
_SURELY_AVAILABLE = 2**26

# The limits of a container, in both versions of Linux's control groups.
_CONTROL_GROUPS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def check(method: Method, layout: Layout) -> None:
    needed = _COPIES * _method_bytes(method, layout.size, layout.dtype)
    if needed > (available := _available_bytes()):
        lighter = (
            'a smaller memory, or method="mmsr1"' if isinstance(method, LBFGS) else 'method="lbfgs"'
        )
        raise ValueError(
            f"{type(method).__name__} needs {needed / 1e9:,.0f} GB at n = {layout.size:,}, "
            f"but there are {available / 1e9:,.0f} GB of memory. Use {lighter}."
        )


def check_matrix(name: str, x: jax.Array, advice: str, count: float = 1) -> None:
    """For `count` matrices with a row and a column for each variable."""
    needed = _MATRIX_COPIES * count * x.size**2 * x.dtype.itemsize
    if needed > _SURELY_AVAILABLE and needed > (available := _available_bytes()):
        raise ValueError(
            f"{name} needs at least {needed / 1e9:,.0f} GB at n = {x.size:,}, "
            f"but there are {available / 1e9:,.0f} GB of memory. {advice}"
        )


def holds_jacobian(m: int, layout: Layout) -> bool:
    """Forward mode holds several arrays of the Jacobian's size, and a fit should leave room."""
    return 8 * m * layout.size * layout.dtype.itemsize <= _available_bytes()


def group_size(origin: Any) -> int:
    """For solves that begin from this `Start`, or go on from this state."""
    if jax.default_backend() == "cpu":
        return batching.group_size(origin.setup.layout.size, 1)
    state = jax.eval_shape(Start.state, origin) if isinstance(origin, Start) else origin
    return batching.group_size(origin.setup.layout.size, size_in_bytes(state))


def size_in_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def threads(bytes_each: int) -> int:
    """One for each core, as long as they leave half the memory free."""
    return max(1, min(pool.cores(), _available_bytes() // (2 * bytes_each + 1)))


@functools.lru_cache(maxsize=64)  # tracing takes longer than a small solve
def _method_bytes(method: Method, n: int, dtype: np.dtype) -> int:
    x, scalar = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((n,), ()))
    with on_jax():
        return size_in_bytes(jax.eval_shape(method.start, x, scalar))


def _available_bytes() -> int:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit * jax.device_count()
    if hasattr(os, "sysconf"):
        import resource  # which Windows lacks

        own = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        return min([_machine_bytes(), *(limit for limit in own if limit > 0)]) * jax.process_count()
    return 2**40  # Windows does not say, so refuse only what no machine of its kind holds


@functools.cache
def _machine_bytes() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTROL_GROUPS:
        with contextlib.suppress(OSError, ValueError):  # it is absent, or reads "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)

"""Refusing a method whose memory cannot fit, before any is allocated."""

import os

import jax

from jaxqn._core.layout import Layout
from jaxqn._methods import LBFGS, Method

# The loop holds a method's memory, and the result or an update holds a second copy.
_COPIES = 2


def check(method: Method, layout: Layout) -> None:
    needed, available = _COPIES * memory_bytes(method, layout), _available_bytes()
    if needed > available:
        lighter = (
            'a smaller memory, or method="mmsr1"' if isinstance(method, LBFGS) else 'method="lbfgs"'
        )
        raise ValueError(
            f"{type(method).__name__} needs {needed / 1e9:,.0f} GB at n = {layout.size:,}, "
            f"but there are {available / 1e9:,.0f} GB of memory. Use {lighter}."
        )


def memory_bytes(method: Method, layout: Layout) -> int:
    x, scalar = (jax.ShapeDtypeStruct(shape, layout.dtype) for shape in ((layout.size,), ()))
    memory = jax.eval_shape(method.start, x, scalar)
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(memory))


def _available_bytes() -> int:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit * jax.device_count()
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * jax.process_count()
    return 2**40  # Windows does not say, so refuse only what no machine of its kind holds

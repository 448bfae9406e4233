"""From the user's `method` and `line_search` to objects that fit the problem."""

import difflib
import os

import jax

from jaxqn._core.layout import Layout
from jaxqn._line_search import LineSearch, Zoom
from jaxqn._methods import BY_NAME, LBFGS, SSBFGS, FactoredSSBFGS, Method

# The dense method needs far fewer evaluations on ill-conditioned fits, and on CUTEst the two tie
# near n = 100. By 200 it takes four times as long on a cheap function. Beside an objective that
# reads n²/8 numbers or more, its update is cheap again. See `benchmarks.real_fits`.
_ALWAYS_DENSE = 150
_NEVER_DENSE = 2000

_ALIASES = {"l-bfgs": "lbfgs", "l-bfgs-b": "lbfgs"}

# The loop holds a method's memory, and the result or an update holds a second copy.
_COPIES = 2


def named(method: str | Method) -> Method | None:
    """The method that `method` stands for; None for "auto"."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(
            f'method must be a name such as "lbfgs" or an object such as jaxqn.LBFGS(), '
            f"not {method!r}."
        )
    name = method.lower().replace("_", "-")
    name = _ALIASES.get(name, name)
    if name != "auto" and name not in BY_NAME:
        guess = "".join(
            f" Did you mean {n!r}?" for n in difflib.get_close_matches(name, BY_NAME, 1)
        )
        raise ValueError(
            f"Unknown method {method!r}.{guess} Choose from auto, {', '.join(BY_NAME)}."
        )
    return BY_NAME.get(name)


def check_line_search(line_search: object) -> None:
    if not isinstance(line_search, LineSearch | None):
        raise TypeError(
            f"line_search must be None, jaxqn.Zoom() or jaxqn.Backtracking(), not {line_search!r}."
        )


def choose(
    method: Method | None, line_search: LineSearch | None, layout: Layout, data_size: int = 0
) -> tuple[Method, LineSearch]:
    method = method or _automatic(layout, data_size)
    needed, available = _COPIES * memory_bytes(method, layout), _available_bytes()
    if needed > available:
        lighter = (
            'a smaller memory, or method="mmsr1"' if isinstance(method, LBFGS) else 'method="lbfgs"'
        )
        raise ValueError(
            f"{type(method).__name__} needs {needed / 1e9:,.0f} GB at n = {layout.size:,}, "
            f"but there are {available / 1e9:,.0f} GB of memory. Use {lighter}."
        )
    return method, line_search or Zoom(c2=method.c2)


def _automatic(layout: Layout, data_size: int) -> Method:
    n = layout.size
    if n > _NEVER_DENSE or (n > _ALWAYS_DENSE and n * n > 8 * data_size):
        return LBFGS(cubic=True)
    return (SSBFGS if layout.dtype.itemsize == 8 else FactoredSSBFGS)(cubic=True)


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

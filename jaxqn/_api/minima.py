"""The distinct minima among many runs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._api.result import Result
from jaxqn._core import static
from jaxqn._core.layout import Layout, PyTree
from jaxqn._inputs.variables import as_floats, is_variable

# The values at copies of one minimum differ by up to so many roundings of their sums.
_ROUNDINGS = 16


class Minima(NamedTuple):
    x: PyTree
    fun: np.ndarray
    count: np.ndarray  # type: ignore[assignment]


@jax.transfer_guard("allow")
def distinct(runs: Result, tol: float, by: str | Callable[[PyTree], PyTree]) -> Minima:
    from scipy.spatial import KDTree  # slow to import; SciPy comes with JAX

    if isinstance(runs.fun, jax.core.Tracer) or runs.fun.ndim != 1:
        raise TypeError("minima() works on one finished multistart. Call it outside jit and vmap.")
    values, whole = np.asarray(runs.fun), static.hide(runs.x, static.is_array)
    if callable(by):
        compared = jax.vmap(lambda x: as_floats(by(static.reveal(x))))(whole)
    elif by == "fun" and runs.residuals is None:
        compared, tol = values, max(tol**2, _ROUNDINGS * float(jnp.finfo(values.dtype).eps))
    elif by == "x":
        compared = whole
    else:
        raise ValueError(
            f'by must be "x", "fun" or a function of x, and roots have no "fun": {by!r}.'
        )
    x = [np.asarray(a) for a in jax.tree.leaves(compared) if jnp.issubdtype(a.dtype, jnp.inexact)]
    successes = np.flatnonzero(np.asarray(runs.success))
    order = successes[np.argsort(values[successes], kind="stable")]
    layout = Layout.of(jax.tree.map(lambda leaf: leaf[0], x))
    # Distances in arcsinh are absolute below 1 and relative above, for each variable by itself.
    points = np.arcsinh(np.asarray(jax.vmap(layout.flatten)(x), float))[order]

    tree, unclaimed, counts = KDTree(points), np.ones(len(order), bool), {}
    for i, point in enumerate(points):
        if unclaimed[i]:
            near = tree.query_ball_point(point, tol, p=np.inf)
            counts[order[i]] = unclaimed[near].sum()
            unclaimed[near] = False
    rows = np.fromiter(counts, int)
    chosen = jax.tree.map(lambda a: np.asarray(a)[rows] if is_variable(a) else a[rows], whole)
    return Minima(static.reveal(chosen), values[rows], np.fromiter(counts.values(), int))

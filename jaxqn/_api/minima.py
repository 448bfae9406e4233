"""The distinct minima among many runs."""

from typing import NamedTuple

import jax
import numpy as np

from jaxqn._api.result import Result
from jaxqn._core.layout import Layout, PyTree


class Minima(NamedTuple):
    x: PyTree
    fun: np.ndarray
    count: np.ndarray  # type: ignore[assignment]


def distinct(runs: Result, tol: float) -> Minima:
    from scipy.spatial import KDTree  # slow to import; SciPy comes with JAX

    if isinstance(runs.fun, jax.core.Tracer) or runs.fun.ndim != 1:
        raise TypeError("minima() works on one finished multistart. Call it outside jit and vmap.")
    values, x = np.asarray(runs.fun), jax.tree.map(np.asarray, runs.x)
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
    return Minima(
        jax.tree.map(lambda leaf: leaf[rows], x), values[rows], np.fromiter(counts.values(), int)
    )

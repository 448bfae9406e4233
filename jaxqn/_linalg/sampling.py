"""Norms of a matrix that is known only by its products."""

from collections.abc import Callable

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.control import fori_loop
from jaxqn._core.engine import xp
from jaxqn._core.sharding import on_mesh
from jaxqn._linalg.inverse import Map


def sampled_norms(A: Map, v: Array, Av: Array, samples: int) -> Array:
    """Of the rows, from arbitrary vectors like v: the mean of (Av)ᵢ² is Σⱼ Aᵢⱼ²."""
    return root_mean_square(lambda k: A(arbitrary(v, k)), Av, samples)


def root_mean_square(sample: Callable[[Array], Array], like: Array, count: int) -> Array:
    """Of so many samples `like` this, entry by entry, and without forming a square."""
    add = lambda k, total: xp.hypot(total, sample(k))
    start, stop = on_mesh((xp.int32(0), xp.int32(count)))
    return fori_loop(start, stop, add, xp.zeros_like(like)) / count**0.5

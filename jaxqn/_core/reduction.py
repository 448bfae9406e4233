"""Several sums and maxima in one pass over memory, which is what a large solve's time goes on."""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._core.arithmetic import barrier, is_tiny, matmul
from jaxqn._core.engine import engine
from jaxqn._core.sharding import mesh_of

Arrays = tuple[Array, ...]
_SUM: Callable = np.add.reduce
_MAX: Callable = np.maximum.reduce

# Rows up to this long are summed in order, and then the rows' sums pairwise. That keeps float32
# sums accurate, and lets XLA share the rows among cores.
_LONGEST_ROW = 4096
_SHORTEST_ROW = 32

# Unrolling costs compile time, which only vectors beyond the cache repay.
_LONG = 100_000
_MOST_UNROLLED = 32

# More running sums than this do not fit the registers, and take twice as long.
_MOST_SUMS = 10


def sums_and_max_norms(summed: Arrays, bounded: Arrays) -> tuple[Arrays, Arrays]:
    """The sum of each of `summed`, and the largest magnitude in each of `bounded`.

    XLA on a CPU gives each reduction a pass of its own. The norms carry no derivative.
    """
    if not engine.is_numpy:
        return _in_one_pass(summed, bounded)
    return (*map(_SUM, summed),), (*map(_MAX, map(abs, bounded)),)


@jax.custom_jvp
def _in_one_pass(summed: Arrays, bounded: Arrays) -> tuple[Arrays, Arrays]:
    # XLA vectorises a loop with one sum and integer maxima. Magnitudes are ordered as their bits.
    dtype = summed[0].dtype
    vectorised = len(summed) == 1 and not is_tiny(summed[0])
    bits = jnp.dtype(f"int{8 * dtype.itemsize}") if vectorised else dtype
    magnitudes = tuple(lax.bitcast_convert_type(jnp.abs(v), bits) for v in bounded)
    totals, largest = _reduce(summed, magnitudes)
    return totals, tuple(lax.bitcast_convert_type(norm, dtype) for norm in largest)


def _reduce(summed: Arrays, magnitudes: Arrays) -> tuple[Arrays, Arrays]:
    count, vectors = len(summed), summed + magnitudes
    operations = [lax.add] * count + [_larger] * len(magnitudes)

    def combine(left: Arrays, right: Arrays) -> Arrays:
        return tuple(op(a, b) for op, a, b in zip(operations, left, right, strict=True))

    zeros, size = tuple(v.dtype.type(0) for v in vectors), vectors[0].size
    plain = vectors[0].ndim == 1 and not mesh_of(vectors)  # else leave each sum to XLA
    if plain and size <= _LONGEST_ROW:
        if is_tiny(vectors[0]):
            totals = functools.reduce(combine, zip(*map(jnp.unstack, vectors), strict=True))
        else:
            totals = lax.reduce(vectors, zeros, combine, (0,))
        return totals[:count], totals[count:]
    if plain and (row := _row_length(size)):
        padded = (jnp.pad(v, (0, -size % row)) if size % row else v for v in vectors)
        vectors = lax.reduce(tuple(v.reshape(-1, row) for v in padded), zeros, combine, (1,))
    return tuple(map(jnp.sum, vectors[:count])), tuple(map(jnp.max, vectors[count:]))


@_in_one_pass.defjvp
def _(primals: tuple[Arrays, Arrays], tangents: tuple[Arrays, Arrays]) -> tuple[tuple, tuple]:
    sums, norms = _in_one_pass(*primals)
    return (sums, norms), (tuple(map(jnp.sum, tangents[0])), tuple(map(jnp.zeros_like, norms)))


def _larger(a: Array, b: Array) -> Array:
    # One instruction, where `max` takes several to pass NaN on. The sums show any NaN.
    return lax.select(a > b, a, b)


def _row_length(size: int) -> int | None:
    """A length that divides each device's share, so that a sharded vector need not move.

    Without one, a long vector on a single device is padded with zeros.
    """
    share = size // math.gcd(size, jax.device_count())
    divisors = (row for row in range(_LONGEST_ROW, _SHORTEST_ROW - 1, -1) if share % row == 0)
    return next(divisors, _LONGEST_ROW if size >= _LONG and jax.device_count() == 1 else None)


def sums(*vectors: Array) -> Arrays:
    return sums_and_max_norms(vectors, ())[0]


def row_products(rows: Array, *vectors: Array) -> Arrays:
    """For each of the vectors, its inner product with each row. Long rows are read once."""
    cast = lambda a: a.astype(vectors[0].dtype)  # the rows may be held in less precision
    if mesh_of(vectors) or rows.ndim != 2:  # a product over an explicit mesh axis is refused
        return tuple(jnp.sum(cast(rows) * v[None], tuple(range(1, rows.ndim))) for v in vectors)
    if not unrolls(*rows.shape):
        return tuple(matmul(cast(rows), v) for v in vectors)
    passes = np.array_split(range(len(rows)), math.ceil(len(rows) * len(vectors) / _MOST_SUMS))
    products = (sums(*(cast(rows[i]) * v for i in some for v in vectors)) for some in passes)
    return tuple(jnp.stack([*itertools.chain(*products)]).reshape(len(rows), len(vectors)).T)


def row_combination(weights: Array, rows: Array) -> Array:
    """The weighted sum of the rows."""
    if engine.is_numpy:
        return weights @ rows
    if unrolls(len(rows), math.prod(rows.shape[1:])):
        terms = (w * row.astype(w.dtype) for w, row in zip(weights, rows, strict=True))
        return functools.reduce(jnp.add, terms)
    return jnp.tensordot(weights, rows.astype(weights.dtype), 1, precision=lax.Precision.HIGHEST)


def stored(vector: Array) -> Array:
    """`vector`, kept if it is long. XLA would compute it again in each pass that reads it."""
    return barrier(vector) if vector.size >= _LONG else vector


def unrolls(count: int, size: int) -> bool:
    """A few long rows go faster one by one: XLA fuses them with their neighbours, on all cores."""
    return count <= _MOST_UNROLLED and size >= _LONG and _row_length(size) is not None

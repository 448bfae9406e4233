"""Ruiz's equilibration: units in which the rows of a Hessian A have one size, from products Av.

The check feeds it differences of gradients, and derivatives feed it exact products.
A variable's `root_diagonal` is about √Aᵢᵢ, and x times that is x in scaled variables.
"""

import math

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide
from jaxqn._core.control import fori_loop, while_loop
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums_and_max_norms
from jaxqn._linalg.inverse import Map

# Each round of samples halves the orders of magnitude by which the scales are wrong.
ROUNDS, SAMPLES = 8, 4

# By chance alone, the logarithm of a row's size from four samples is off by about 0.45.
_CHANCE = 0.6


def with_sample(rows: Array, sample: Array, count: Array) -> Array:
    """The rows' sizes after one more `sample` (Av)ᵢ/vᵢ in scaled variables, the `count`-th."""
    return xp.hypot(xp.where(count % SAMPLES == 0, 0, rows), sample / math.sqrt(SAMPLES))


def is_balanced(variance: Array, worst: Array, n: int) -> Array:
    """Whether the logarithms of n rows' sizes, this spread and this far off, differ by chance."""
    return (variance <= _CHANCE**2) & (worst <= math.log(10 * n**0.25))


def equilibrated(product: Map, x: Array) -> Array:
    """Each variable's `root_diagonal`, from exact products; 0 where its row of the Hessian is 0."""

    def one_round(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        root_diagonal, rows, _, count = carry

        def sample(k: Array, rows: Array) -> Array:
            u = arbitrary(x, k)
            return with_sample(rows, product(u / root_diagonal) / root_diagonal / u, k)

        rows = fori_loop(count, count + SAMPLES, sample, rows)
        ratio = xp.where(rows == 0, 1, rows)
        error, used = xp.log(ratio), (rows != 0).astype(x.dtype)
        mean = divide(xp.sum(error), xp.sum(used))
        spread = used * (error - mean)
        (square, n), (worst,) = sums_and_max_norms((spread**2, used), (spread,))
        balanced = is_balanced(divide(square, n), worst, x.size)
        return root_diagonal * xp.sqrt(ratio), rows, balanced, count + SAMPLES

    most = ROUNDS * SAMPLES
    first = (xp.ones_like(x), xp.zeros_like(x), xp.bool_(False), xp.int32(0))
    root_diagonal, rows, _, _ = while_loop(lambda c: ~c[2] & (c[3] < most), one_round, first)
    return xp.where(rows == 0, 0, root_diagonal)

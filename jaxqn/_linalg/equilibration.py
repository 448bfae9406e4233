"""Ruiz's equilibration: units in which the rows of a Hessian A have one size, from products Av.

The check feeds it differences of gradients, and derivatives feed it exact products.
A variable's `root_diagonal` is about √Aᵢᵢ, and x times that is x in scaled variables.
"""

import math

from jax import Array

from jaxqn._core.engine import xp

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

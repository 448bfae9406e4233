"""The functions of the rank-one paper that the spectral paper does not have.

Each is defined by its name, its start, and if known a minimiser and the minimum.
"""

import jax.numpy as jnp
from jax import Array
from jax.numpy import exp

from jaxqn.problems._definition import blocks, define, index, neighbours


@define("Ext. Wood", (-3, -1), x_min=1, f_min=0, least_n=4)
def ext_wood(x: Array) -> Array:
    a, b, c, d = blocks(x, 4)
    return jnp.sum(
        100 * (a**2 - b) ** 2
        + (a - 1) ** 2
        + 90 * (c**2 - d) ** 2
        + (1 - c) ** 2
        + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2)
        + 19.8 * (b - 1) * (d - 1)
    )


@define("Ext. Rosenbrock", (-1.2, 1), x_min=1, f_min=0, least_n=2)
def ext_rosenbrock(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum(100 * (v - u**2) ** 2 + (1 - u) ** 2)


@define("Ext. Powell", (3, -1, 0, 1), x_min=0, f_min=0, least_n=4)
def ext_powell(x: Array) -> Array:
    a, b, c, d = blocks(x, 4)
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


@define("Sum of Quartics", 2, x_min=lambda i: i, f_min=0)
def sum_of_quartics(x: Array) -> Array:
    return jnp.sum((x - index(x)) ** 4)


@define("Nondiagonal", -1, x_min=1, f_min=0, least_n=2, recalled=True)
def nondiagonal(x: Array) -> Array:
    return jnp.sum(100 * (x[0] - x[1:] ** 2) ** 2 + (1 - x[1:]) ** 2)


@define("G-Helical", (-1, 0, 0), x_min=(1, 0, 0), f_min=0, least_n=3)
def g_helical(x: Array) -> Array:
    a, b, c = blocks(x, 3)
    theta = (jnp.arctan(b / a) + jnp.where(a < 0, jnp.pi, 0)) / (2 * jnp.pi)
    return jnp.sum(100 * ((c - 10 * theta) ** 2 + (jnp.sqrt(a**2 + b**2) - 1) ** 2) + c**2)


@define("G-Central", (1, 2, 2, 2), x_min=(0, 1, 1, 1), f_min=0, least_n=4, recalled=True)
def g_central(x: Array) -> Array:
    a, b, c, d = blocks(x, 4)
    return jnp.sum((exp(a) - b) ** 4 + 100 * (b - c) ** 6 + jnp.arctan(c - d) ** 4 + a**8)


@define("Wolfe", -1, f_min=0, least_n=2)
def wolfe(x: Array) -> Array:
    before, after = neighbours(x)
    return jnp.sum((before - x * (3 - x / 2) + 2 * after - 1) ** 2)


@define("Recipe", (2, 5, 1), x_min=(5, 0, 0), f_min=0, least_n=3, recalled=True)
def recipe(x: Array) -> Array:
    a, b, c = blocks(x, 3)
    return jnp.sum((a - 5) ** 2 + b**2 + c**2 / (b - a) ** 2)


@define("Shallow", -2, x_min=1, f_min=0, least_n=2, recalled=True)
def shallow(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum((u**2 - v) ** 2 + (1 - u) ** 2)


@define("Miele", (1, 2, 2, 2), x_min=(0, 1, 1, 1), f_min=0, least_n=4, recalled=True)
def miele(x: Array) -> Array:
    a, b, c, d = blocks(x, 4)
    return jnp.sum(
        (exp(a) - b) ** 2 + 100 * (b - c) ** 6 + jnp.tan(c - d) ** 4 + a**8 + (d - 1) ** 2
    )

"""The functions of the spectral BFGS paper, in the order of its Table 1.

Each is defined by its name, its start, and if known a minimiser and the minimum.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, exp, sin

from jaxqn.problems._definition import blocks, chain, define, index


@define(
    "Camel Six Hump",
    5,
    x_min=(0.0898420131, -0.7126564030),
    f_min=-1.0316284535,
    least_n=2,
    most_n=2,
)
def camel_six_hump(x: Array) -> Array:
    u, v = x
    return (4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + (4 * v**2 - 4) * v**2


@define("Camel Three Hump", 5, x_min=0, f_min=0, least_n=2, most_n=2)
def camel_three_hump(x: Array) -> Array:
    u, v = x
    return 2 * u**2 - 1.05 * u**4 + u**6 / 6 + u * v + v**2


@define("Brent", 10, x_min=-10, f_min=0, least_n=2, most_n=2)
def brent(x: Array) -> Array:
    u, v = x
    return (u + 10) ** 2 + (v + 10) ** 2 + exp(-(u**2) - v**2)


@define("Raydan 1", 1, x_min=0, f_min=lambda n: n * (n + 1) / 20)
def raydan_1(x: Array) -> Array:
    return jnp.sum(index(x) / 10 * (exp(x) - x))


@define("Raydan 2", 1, x_min=0, f_min=lambda n: n)
def raydan_2(x: Array) -> Array:
    return jnp.sum(exp(x) - x)


@define("Fletcher", 0, x_min=1, f_min=0, least_n=2)
def fletcher(x: Array) -> Array:
    u, v = chain(x)
    return jnp.sum(100 * (v - u + 1 - u**2) ** 2)


@define("Ext. White & Holst", (-1.2, 1), x_min=1, f_min=0, least_n=2)
def ext_white_holst(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum(100 * (v - u**3) ** 2 + (1 - u) ** 2)


@define("Gen. Quartic", 1, x_min=0, f_min=0, least_n=2)
def gen_quartic(x: Array) -> Array:
    u, v = chain(x)
    return jnp.sum(u**2 + (v + u**2) ** 2)


@define("Gen. Tridiagonal 1", 2, least_n=2)
def gen_tridiagonal_1(x: Array) -> Array:
    u, v = chain(x)
    return jnp.sum((u + v - 3) ** 2 + (u - v + 1) ** 4)


@define("Ext. Freudenstein & Roth", (0.5, -2), x_min=(5, 4), f_min=0, least_n=2)
def ext_freudenstein_roth(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum((-13 + u + ((5 - v) * v - 2) * v) ** 2 + (-29 + u + ((v + 1) * v - 14) * v) ** 2)


@define("Ext. Beale", (1, 0.8), x_min=(3, 0.5), f_min=0, least_n=2)
def ext_beale(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum(
        (1.5 - u * (1 - v)) ** 2 + (2.25 - u * (1 - v**2)) ** 2 + (2.625 - u * (1 - v**3)) ** 2
    )


@define(
    "Cliff",
    (0, -1),
    x_min=(3, 3 + np.log(20) / 20),
    f_min=lambda n: n // 2 * (1 + np.log(20)) / 20,
    least_n=2,
)
def cliff(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum(((u - 3) / 100) ** 2 - (u - v) + exp(20 * (u - v)))


@define(
    "Diagonal 1",
    lambda i: np.ones_like(i) / len(i),
    x_min=np.log,
    f_min=lambda n: sum(i * (1 - np.log(i)) for i in range(1, n + 1)),
)
def diagonal_1(x: Array) -> Array:
    return jnp.sum(exp(x) - index(x) * x)


@define(
    "Diagonal 2",
    lambda i: 1 / i,
    x_min=lambda i: -np.log(i),
    f_min=lambda n: sum((1 + np.log(i)) / i for i in range(1, n + 1)),
)
def diagonal_2(x: Array) -> Array:
    return jnp.sum(exp(x) - x / index(x))


@define("Diagonal 3", 1)
def diagonal_3(x: Array) -> Array:
    return jnp.sum(exp(x) - index(x) * sin(x))


@define("Almost Perturbed Quadratic", 0.5, x_min=0, f_min=0, least_n=2)
def almost_perturbed_quadratic(x: Array) -> Array:
    return jnp.sum(index(x) * x**2) + (x[0] + x[-1]) ** 2 / 100


@define("Diagonal 4", 1, x_min=0, f_min=0, least_n=2)
def diagonal_4(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum((u**2 + 100 * v**2) / 2)


@define("Diagonal 5", 1.1, x_min=0, f_min=lambda n: n * np.log(2))
def diagonal_5(x: Array) -> Array:
    return jnp.sum(jnp.logaddexp(x, -x))


@define("Diagonal 6", 1, x_min=0, f_min=lambda n: 2 * n)
def diagonal_6(x: Array) -> Array:
    return jnp.sum(exp(x) + 1 - x)


@define("Diagonal 7", 1, x_min=1.67834699, f_min=lambda n: -0.81684862 * n, unbounded=True)
def diagonal_7(x: Array) -> Array:
    return jnp.sum(exp(x) - 2 * x - x**2)


@define("Diagonal 8", 1, x_min=np.log(2), f_min=lambda n: -n * np.log(2) ** 2, unbounded=True)
def diagonal_8(x: Array) -> Array:
    return jnp.sum(x * exp(x) - 2 * x - x**2)


@define(
    "Diagonal 9",
    1,
    x_min=lambda i: np.log(i) * (i < len(i)),
    f_min=lambda n: sum(i * (1 - np.log(i)) for i in range(1, n)),
    least_n=2,
)
def diagonal_9(x: Array) -> Array:
    return jnp.sum(exp(x[:-1]) - index(x[:-1]) * x[:-1]) + 10000 * x[-1] ** 2


@define(
    "Hager",
    1,
    x_min=lambda i: np.log(i) / 2,
    f_min=lambda n: sum(i**0.5 * (1 - np.log(i) / 2) for i in range(1, n + 1)),
)
def hager(x: Array) -> Array:
    return jnp.sum(exp(x) - jnp.sqrt(index(x)) * x)


@define("Ext. Tridiagonal 1", 2, x_min=(1, 2), f_min=0, least_n=2)
def ext_tridiagonal_1(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum((u + v - 3) ** 2 + (u - v + 1) ** 4)


@define(
    "Ext. TET",
    0.1,
    x_min=(-np.log(2) / 2, 0),
    f_min=lambda n: n // 2 * 8**0.5 * np.exp(-0.1),
    least_n=2,
)
def ext_tet(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum(exp(u + 3 * v - 0.1) + exp(u - 3 * v - 0.1) + exp(-u - 0.1))


@define("ARWHEAD", 1, x_min=lambda i: i < len(i), f_min=0, least_n=2)
def arwhead(x: Array) -> Array:
    return jnp.sum(3 - 4 * x[:-1] + (x[:-1] ** 2 + x[-1] ** 2) ** 2)


@define("Ext. DENSCHNB", 1, x_min=(2, -1), f_min=0, least_n=2)
def ext_denschnb(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum((u - 2) ** 2 + (u - 2) ** 2 * v**2 + (v + 1) ** 2)


@define("COSINE", 1, x_min=(1 + (1 + 16 * np.pi) ** 0.5) / 4, f_min=lambda n: 1 - n, least_n=2)
def cosine(x: Array) -> Array:
    u, v = chain(x)
    return jnp.sum(cos(u**2 - v / 2))


@define("SINE", 1, x_min=(1 + (1 + 24 * np.pi) ** 0.5) / 4, f_min=lambda n: 1 - n, least_n=2)
def sine(x: Array) -> Array:
    u, v = chain(x)
    return jnp.sum(sin(u**2 - v / 2))


@define("Full Hessian FH3", 1, unbounded=True)
def full_hessian_fh3(x: Array) -> Array:
    return jnp.sum(x) ** 2 + jnp.sum(x * exp(x) - 2 * x - x**2)


@define("Quartc", 2, x_min=1, f_min=0)
def quartc(x: Array) -> Array:
    return jnp.sum((x - 1) ** 4)


@define("Ext. BD1", 0.1, x_min=1, f_min=0, least_n=2)
def ext_bd1(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum((u**2 + v**2 - 2) ** 2 + (exp(u - 1) - v) ** 2)


@define("HIMMELH", 1.5, x_min=1, f_min=lambda n: -(n // 2), least_n=2, unbounded=True)
def himmelh(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum(u**3 + v**2 - 3 * u - 2 * v + 2)


@define("HIMMELBG", 1.5, x_min=0, f_min=0, least_n=2)
def himmelbg(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum((2 * u**2 + 3 * v**2) * exp(-u - v))


@define(
    "SINCOS", (3, 0.1), x_min=(-0.155437, 0.694564), f_min=lambda n: n // 2 * 0.7731991, least_n=2
)
def sincos(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum((u**2 + v**2 + u * v) ** 2 + sin(u) ** 2 + cos(v) ** 2)


@define("BIGGSB1", 0, x_min=1, f_min=0, least_n=2)
def biggsb1(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(jnp.diff(x) ** 2) + (1 - x[-1]) ** 2


@define("DIXON3DQ", -1, x_min=1, f_min=0, least_n=2)
def dixon3dq(x: Array) -> Array:
    return biggsb1(x)


@define("LIARWHD", 4, x_min=1, f_min=0)
def liarwhd(x: Array) -> Array:
    return jnp.sum(4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2)


@define("Ext. DENSCHNF", (2, 0), x_min=1, f_min=0, least_n=2)
def ext_denschnf(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum((2 * (u + v) ** 2 + (u - v) ** 2 - 8) ** 2 + (5 * u**2 + (v - 3) ** 2 - 9) ** 2)


@define("NONSCOMP", 3, x_min=1, f_min=0, least_n=2)
def nonscomp(x: Array) -> Array:
    u, v = chain(x)
    return (x[0] - 1) ** 2 + jnp.sum(4 * (v - u**2) ** 2)


@define("CUBE", (-1.2, 1), x_min=1, f_min=0, least_n=2)
def cube(x: Array) -> Array:
    u, v = chain(x)
    return (x[0] - 1) ** 2 + jnp.sum(100 * (v - u**3) ** 2)


@define("Ext. Penalty", lambda i: i, least_n=2)
def ext_penalty(x: Array) -> Array:
    return jnp.sum((x[:-1] - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


@define("ENGVAL1", 2, least_n=2)
def engval1(x: Array) -> Array:
    u, v = chain(x)
    return jnp.sum((u**2 + v**2) ** 2 - 4 * u + 3)


@define("POWER", 1, x_min=0, f_min=0)
def power(x: Array) -> Array:
    return jnp.sum((index(x) * x) ** 2)


@define("DQDRTIC", 3, x_min=0, f_min=0, least_n=3)
def dqdrtic(x: Array) -> Array:
    return jnp.sum(x[:-2] ** 2 + 100 * x[1:-1] ** 2 + 100 * x[2:] ** 2)

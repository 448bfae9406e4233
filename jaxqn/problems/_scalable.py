"""Further scalable functions of Andrei's collection and CUTE, for the memoryless SR1 paper.

Each is defined by its name, its start, and if known a minimiser and the minimum.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, exp, sin

from jaxqn.problems._definition import blocks, chain, define, index, neighbours


@define("Ext. Trigonometric", 0.2, x_min=0, f_min=0)
def ext_trigonometric(x: Array) -> Array:
    return jnp.sum((len(x) - jnp.sum(cos(x)) + index(x) * (1 - cos(x)) - sin(x)) ** 2)


@define("Gen. Rosenbrock", (-1.2, 1), x_min=1, f_min=0, least_n=2)
def gen_rosenbrock(x: Array) -> Array:
    u, v = chain(x)
    return jnp.sum(100 * (v - u**2) ** 2 + (1 - u) ** 2)


@define("Gen. White & Holst", (-1.2, 1), x_min=1, f_min=0, least_n=2)
def gen_white_holst(x: Array) -> Array:
    u, v = chain(x)
    return jnp.sum(100 * (v - u**3) ** 2 + (1 - u) ** 2)


@define("Perturbed Quadratic", 0.5, x_min=0, f_min=0)
def perturbed_quadratic(x: Array) -> Array:
    return jnp.sum(index(x) * x**2) + jnp.sum(x) ** 2 / 100


@define("Perturbed Quadratic Diagonal", 0.5, x_min=0, f_min=0)
def perturbed_quadratic_diagonal(x: Array) -> Array:
    return jnp.sum(x) ** 2 + jnp.sum(index(x) / 100 * x**2)


@define("Partial Perturbed Quadratic", 0.5, x_min=0, f_min=0)
def partial_perturbed_quadratic(x: Array) -> Array:
    return x[0] ** 2 + jnp.sum(index(x) * x**2 + jnp.cumsum(x) ** 2 / 100)


@define("Perturbed Tridiagonal Quadratic", 0.5, x_min=0, f_min=0, least_n=3)
def perturbed_tridiagonal_quadratic(x: Array) -> Array:
    return x[0] ** 2 + jnp.sum((index(x) * x**2)[1:-1] + (x[:-2] + x[1:-1] + x[2:]) ** 2)


@define("Gen. Tridiagonal 2", -1, least_n=2, recalled=True)
def gen_tridiagonal_2(x: Array) -> Array:
    before, after = neighbours(x)
    return jnp.sum(((5 - 3 * x - x**2) * x - before - 3 * after + 1) ** 2)


@define("Ext. Tridiagonal 2", 1, least_n=2, unbounded=True)
def ext_tridiagonal_2(x: Array) -> Array:
    u, v = chain(x)
    return jnp.sum((u * v - 1) ** 2 + 0.1 * (u + 1) * (v + 1))


@define("Broyden Tridiagonal", -1, f_min=0, least_n=2)
def broyden_tridiagonal(x: Array) -> Array:
    before, after = neighbours(x)
    return jnp.sum(((3 - 2 * x) * x - before - 2 * after + 1) ** 2)


@define("Ext. Himmelblau", 1, x_min=(3, 2), f_min=0, least_n=2)
def ext_himmelblau(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum((u**2 + v - 11) ** 2 + (u + v**2 - 7) ** 2)


@define("Gen. PSC1", (3, 0.1), x_min=0, f_min=lambda n: n - 1, least_n=2)
def gen_psc1(x: Array) -> Array:
    u, v = chain(x)
    return jnp.sum((u**2 + v**2 + u * v) ** 2 + sin(u) ** 2 + cos(u) ** 2)


@define(
    "Ext. Maratos",
    (1.1, 0.1),
    x_min=(-1.0012477, 0),
    f_min=lambda n: n // 2 * -1.0006242,
    least_n=2,
)
def ext_maratos(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum(u + 100 * (u**2 + v**2 - 1) ** 2)


@define("Ext. Hiebert", 0, x_min=(10, 5000), f_min=0, least_n=2)
def ext_hiebert(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum((u - 10) ** 2 + (u * v - 50000) ** 2)


@define("QF1", 1, x_min=lambda i: (i == len(i)) / i, f_min=lambda n: -1 / (2 * n))
def qf1(x: Array) -> Array:
    return jnp.sum(index(x) * x**2) / 2 - x[-1]


@define("QF2", 0.5)
def qf2(x: Array) -> Array:
    return jnp.sum(index(x) * (x**2 - 1) ** 2) / 2 - x[-1]


@define(
    "Ext. QP1",
    1,
    x_min=lambda i: (i < len(i)) * (2.5 / len(i)) ** 0.5,
    f_min=lambda n: n * (2 - 2.5 / n) ** 2,
    least_n=2,
)
def ext_qp1(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 - 2) ** 2) + (jnp.sum(x**2) - 0.5) ** 2


@define("Ext. QP2", 1, x_min=lambda i: 10 * (i == len(i)), f_min=0, least_n=2)
def ext_qp2(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 - sin(x[:-1])) ** 2) + (jnp.sum(x**2) - 100) ** 2


@define("Ext. EP1", 1.5, x_min=(0.03423, 0), f_min=lambda n: n // 2 * 15.863526, least_n=2)
def ext_ep1(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum((exp(u - v) - 5) ** 2 + (u - v) ** 2 * (u - v - 11) ** 2)


@define("Full Hessian FH1", 0.01, x_min=lambda i: 3 * (i == 1) - 3 * (i == 2), f_min=0, least_n=2)
def full_hessian_fh1(x: Array) -> Array:
    return (x[0] - 3) ** 2 + jnp.sum((x[0] - 3 - 2 * jnp.cumsum(x)[1:] ** 2) ** 2)


@define("Full Hessian FH2", 0.01, x_min=lambda i: 5 * (i == 1) - 4 * (i == 2), f_min=0, least_n=2)
def full_hessian_fh2(x: Array) -> Array:
    return (x[0] - 5) ** 2 + jnp.sum((jnp.cumsum(x)[1:] - 1) ** 2)


@define("Staircase 1", 1, x_min=0, f_min=0)
def staircase_1(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


@define("Staircase 2", 0, x_min=1, f_min=0)
def staircase_2(x: Array) -> Array:
    return jnp.sum((jnp.cumsum(x) - index(x)) ** 2)


@define("BDQRTIC", 1, least_n=5)
def bdqrtic(x: Array) -> Array:
    q = x**2
    return jnp.sum(
        (3 - 4 * x[:-4]) ** 2 + (q[:-4] + 2 * q[1:-3] + 3 * q[2:-2] + 4 * q[3:-1] + 5 * q[-1]) ** 2
    )


@define("TRIDIA", 1, x_min=lambda i: 2 ** (1 - i), f_min=0, least_n=2)
def tridia(x: Array) -> Array:
    u, v = chain(x)
    return (x[0] - 1) ** 2 + jnp.sum(index(x)[1:] * (2 * v - u) ** 2)


@define("NONDIA", -1, x_min=1, f_min=0, least_n=2)
def nondia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(100 * (x[0] - x[:-1] ** 2) ** 2)


@define("NONDQUAR", (1, -1), x_min=0, f_min=0, least_n=3)
def nondquar(x: Array) -> Array:
    return (x[0] - x[1]) ** 2 + jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4) + (x[-2] + x[-1]) ** 2


@define("EG2", 1, f_min=lambda n: 0.5 - n, least_n=2)
def eg2(x: Array) -> Array:
    return jnp.sum(sin(x[0] + x[:-1] ** 2 - 1)) + sin(x[-1] ** 2) / 2


@define("EDENSCH", 0, least_n=2)
def edensch(x: Array) -> Array:
    u, v = chain(x)
    return 16 + jnp.sum((u - 2) ** 4 + (u * v - 2 * v) ** 2 + (v + 1) ** 2)


@define("VARDIM", lambda i: 1 - i / len(i), x_min=1, f_min=0)
def vardim(x: Array) -> Array:
    r = jnp.sum(index(x) * (x - 1))
    return jnp.sum((x - 1) ** 2) + r**2 + r**4


@define("SINQUAD", 0.1, x_min=1, f_min=0, least_n=3)
def sinquad(x: Array) -> Array:
    first, inner, last = x[0], x[1:-1], x[-1]
    return (
        (first - 1) ** 4
        + jnp.sum((sin(inner - last) - first**2 + inner**2) ** 2)
        + (last**2 - first**2) ** 2
    )


@define("CRAGGLVY", lambda i: np.minimum(i, 2), least_n=4)
def cragglvy(x: Array) -> Array:
    (a, c), (b, d) = map(chain, blocks(x, 2))
    return jnp.sum(
        (exp(a) - b) ** 4 + 100 * (b - c) ** 6 + (jnp.tan(c - d) + c - d) ** 4 + a**8 + (d - 1) ** 2
    )


@define("Ext. DENSCHNA", 1, x_min=0, f_min=0, least_n=2)
def ext_denschna(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum(u**4 + (u + v) ** 2 + (exp(v) - 1) ** 2)


@define("Ext. DENSCHNC", (2, 3), x_min=1, f_min=0, least_n=2)
def ext_denschnc(x: Array) -> Array:
    u, v = blocks(x, 2)
    return jnp.sum((u**2 + v**2 - 2) ** 2 + (exp(u - 1) + v**3 - 2) ** 2)


@define("GENHUMPS", lambda i: np.where(i == 1, -506, -506.2), x_min=0, f_min=0, least_n=2)
def genhumps(x: Array) -> Array:
    u, v = chain(x)
    return jnp.sum(sin(20 * u) ** 2 * sin(20 * v) ** 2 + 0.05 * (u**2 + v**2))


@define("TQUARTIC", 0.1, x_min=1, f_min=0, least_n=2)
def tquartic(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum((x[0] ** 2 - x[1:] ** 2) ** 2)


@define("PENALTY1", lambda i: i)
def penalty1(x: Array) -> Array:
    return 1e-5 * jnp.sum((x - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


def dixmaan(x: Array, beta: float, gamma: float, k: int) -> Array:
    m, w = len(x) // 3, (index(x) / len(x)) ** k
    u, v = chain(x)
    return (
        1
        + jnp.sum(w * x**2)
        + beta * jnp.sum(u**2 * (v + v**2) ** 2)
        + gamma * jnp.sum(x[: 2 * m] ** 2 * x[m : 3 * m] ** 4)
        + gamma * jnp.sum(w[:m] * x[:m] * x[2 * m : 3 * m])
    )


for _k, _letters in enumerate(("ABCD", "EFGH", "IJKL")):
    _weights = (0, 0.125), (0.0625, 0.0625), (0.125, 0.125), (0.26, 0.26)
    for _letter, (_beta, _gamma) in zip(_letters, _weights, strict=True):
        _function = functools.partial(dixmaan, beta=_beta, gamma=_gamma, k=_k)
        define(f"DIXMAAN{_letter}", 2, x_min=0, f_min=1, least_n=3)(_function)

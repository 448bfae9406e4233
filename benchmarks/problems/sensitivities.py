"""Random problems whose minimum is known in closed form as a function of three parameters θ.

With y = x / units, each uᵢ is sinh yᵢ, or sinh(yᵢ + yⱼ) so that f ignores a straight direction, or
√(yᵢ² + yⱼ²) so that it ignores a rotation. Some yᵢ are unused. For r = u − c − Cθ,

    f = (1 + θ₀)·rᵀAr/2 + (μ − Bθ)ᵀu,

where μ presses some variables against bounds that move with θ. A is dense, and is given either as
a matrix or as a sum of squares. The derivatives are those of u at θ = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

PARAMETERS = 3
UNIT_DECADES = {"float32": 3, "float64": 6}

# Decades of the condition number: as a rule the first at most, but one in ten up to the second.
CONDITION_DECADES = {"float32": (4, 9), "float64": (10, 18)}


class Problem(NamedTuple):
    units: np.ndarray
    A: np.ndarray  # or R, with A = RᵀR
    c: np.ndarray
    C: np.ndarray
    B: np.ndarray
    mu: np.ndarray
    L: np.ndarray  # how the bounds on u move
    side: np.ndarray  # −1, 1 or 2: held by a lower bound, an upper one, or two equal ones
    kind: np.ndarray  # 0, 1 or 2: plain, straight or curved; −1: uᵢ is not used
    partner: np.ndarray
    start: np.ndarray
    minimum: np.ndarray

    def u(self, x):
        y = x / self.units
        other = jnp.where(self.kind > 0, y[self.partner], 0)
        radius = jnp.sqrt(jnp.where(self.kind == 2, y**2 + other**2, 1))
        plain = jnp.sinh(jnp.where((self.kind == 0) | (self.kind == 1), y + other, 0))
        return jnp.where(self.kind == 2, radius, plain)

    def f(self, x, theta, squares):
        u = self.u(x)
        r = u - self.c - self.C @ theta
        quadratic = jnp.sum((self.A @ r) ** 2) if squares else r @ self.A @ r
        return (1 + theta[0]) * quadratic / 2 + (self.mu - self.B @ theta) @ u

    def bounds(self, theta):
        held = self.units * jnp.arcsinh(self.c + self.L @ theta)
        far = jnp.where(self.kind == 0, 3 * self.units, jnp.inf)
        lower = jnp.where((self.side == -1) | (self.side == 2), held, -far)
        return lower, jnp.where(self.side > 0, held, far)


class Truth(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    condition: float  # of the Hessian in the free uᵢ, scaled to a unit diagonal


def draw(n, dtype, squares, bounded, seed):
    rng = np.random.default_rng([n, seed])
    kind, partner, side = np.zeros(n, int), np.arange(n), np.zeros(n, int)
    spare = list(rng.permutation(n))
    some = lambda: rng.integers(1 + min(len(spare) // 3, 3 + n // 10)) * (rng.random() < 0.5)
    for _ in range(some()):
        kind[spare.pop()] = -1
    for symmetry in (1, 2):
        for _ in range(some() + (n == 2 and len(spare) == 2 and rng.random() < 0.2)):
            i, j = spare.pop(), spare.pop()
            kind[i], kind[j], partner[i] = symmetry, -1, j
    if bounded:
        held = spare[: rng.integers(len(spare) // 2 + 2)]
        side[held] = rng.choice([-1, 1, 2], len(held))

    used = kind >= 0
    m, R = used.sum(), np.zeros((n, n))
    decades = rng.uniform(0, CONDITION_DECADES[dtype][rng.random() < 0.1])
    spectrum = np.logspace(0, -decades / 2, m) if rng.random() < 0.7 else np.ones(m)
    spectrum[-1] = 10 ** (-decades / 2) if m > 1 else 1
    root = spectrum[:, None] * np.linalg.qr(rng.normal(size=(m, m)))[0]
    R[np.ix_(used, used)] = root / np.linalg.norm(root, axis=0)
    c = used * np.where(kind == 2, rng.uniform(1, 2, n), rng.normal(size=n))
    C, B, L = rng.normal(size=(3, n, PARAMETERS)) * used[:, None]
    B *= rng.random() < 0.5  # without it, the right side all but hides a weak direction
    mu = -np.where(side == 2, rng.choice([-1, 1], n), side) * rng.uniform(0.1, 1, n)
    units = 10 ** (rng.uniform(-0.5, 0.5, n) * UNIT_DECADES[dtype] * (rng.random() < 0.8))

    y = np.where(kind == 2, 0.6 * c, np.arcsinh(c))
    y[partner[kind == 2]] = 0.8 * c[kind == 2]
    start = y + 0.3 * rng.uniform(-1, 1, n)
    arrays = units, R if squares else R.T @ R, c, C, B, mu, L
    points = (a.astype(dtype) for a in (units * start, units * y))
    return Problem(*(a.astype(dtype) for a in arrays), side, kind, partner, *points)


def truth(problem, squares):
    """In float64, of the problem as it was rounded."""
    A, C, B, L = (np.asarray(getattr(problem, name), float) for name in "ACBL")
    A = A.T @ A if squares else A
    held = problem.side != 0
    free = (problem.kind >= 0) & ~held
    block, first, pushed = A[np.ix_(free, free)], np.where(held[:, None], L, C), 0 * C
    scale = np.diag(block) ** -0.5
    values = np.linalg.eigvalsh(scale[:, None] * block * scale) if free.any() else np.ones(1)
    if not values[0] > 1e-14 * values[-1]:
        return Truth(None, None, np.inf)
    first[free] -= np.linalg.solve(block, A[np.ix_(free, held)] @ (L - C)[held])
    pushed[free] = np.linalg.solve(block, B[free])  # u holds pushed·θ / (1 + θ₀)
    second = np.zeros((*C.shape, PARAMETERS))
    second[:, 0] -= pushed
    second[:, :, 0] -= pushed
    return Truth(first + pushed, second, values[-1] / values[0])

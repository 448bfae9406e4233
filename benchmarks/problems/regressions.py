"""Convex regressions in raw units, each with its minimum from Newton's method in NumPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

# For the linear predictor z: the loss, its two derivatives, and how y is drawn.
FAMILIES = {
    "linear": (
        lambda xp, z, y: (z - y) ** 2 / 2,
        lambda z, y: (z - y, np.ones_like(z)),
        lambda rng, z: z + rng.normal(size=z.shape) / 3,
    ),
    "logistic": (
        lambda xp, z, y: xp.logaddexp(0, z) - y * z,
        lambda z, y: (expit(z) - y, expit(z) * expit(-z)),
        lambda rng, z: rng.binomial(20, expit(z)) / 21 + 1 / 42,  # never separable
    ),
    "poisson": (
        lambda xp, z, y: xp.exp(z) - y * z,
        lambda z, y: (np.exp(z) - y, np.exp(z)),
        lambda rng, z: rng.poisson(np.exp(z + 2)) + 0.5,
    ),
    "gamma": (
        lambda xp, z, y: y * xp.exp(-z) + z,
        lambda z, y: (1 - y * np.exp(-z), y * np.exp(-z)),
        lambda rng, z: rng.gamma(4, np.exp(z) / 4),
    ),
    "robust": (
        lambda xp, z, y: xp.sqrt(1 + (z - y) ** 2),
        lambda z, y: ((z - y) / np.sqrt(1 + (z - y) ** 2), (1 + (z - y) ** 2) ** -1.5),
        lambda rng, z: z + rng.standard_t(3, z.shape),
    ),
}
DISGUISES = [
    "units",
    "huge column",
    "tiny column",
    "offset",
    "units and offsets",
    "repeated column",
]

# How many decades each dtype is asked to cope with: of units either way, of one column's size,
# and of a column's mean over its spread.
DECADES = {"float32": (4, 9, 3.5), "float64": (8, 15, 7)}


def objective(b, X, y, family, unit):
    losses = [lambda z, loss=loss: jnp.sum(loss(jnp, z, y)) for loss, _, _ in FAMILIES.values()]
    return unit * jax.lax.switch(family, losses, X @ b)


class Regression(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    family: int
    unit: float  # of f

    def value(self, b):
        loss = list(FAMILIES.values())[self.family][0]
        z = self.X @ np.asarray(b, np.longdouble)
        return self.unit * np.sum(loss(np, z, self.y.astype(np.longdouble)))

    def least(self):
        """The minimum, found on centred and standardised columns."""
        loss, derivatives, _ = list(FAMILIES.values())[self.family]
        Z = np.unique(self.X[:, 1:], axis=1).astype(np.longdouble)
        Z = np.c_[np.ones(len(Z)), (Z - Z.mean(0)) / Z.std(0)].astype(float)
        y, z = self.y.astype(float), np.zeros(len(Z))
        value = lambda z: np.sum(loss(np, z.astype(np.longdouble), y))
        for _ in range(100):
            slope, curvature = derivatives(z, y)
            step = Z @ np.linalg.solve(Z.T * curvature @ Z, -slope @ Z)
            while not value(z + step) <= value(z):
                step /= 2
            z += step
            if -slope @ step <= 1e-18 * abs(value(z)):
                return self.unit * value(z)
        raise RuntimeError("Newton's method has not converged.")


def draw(family, disguise, n, dtype, seed):
    """An intercept and n − 1 correlated columns, disguised."""
    index = list(FAMILIES).index(family)
    rng, m = np.random.default_rng([seed, n, index, DISGUISES.index(disguise)]), 100 + 3 * n
    Z = rng.normal(size=(m, n - 1)) + rng.uniform(0, 1) * rng.normal(size=(m, 1))
    y = FAMILIES[family][2](rng, rng.normal() + Z @ rng.normal(size=n - 1) / np.sqrt(2 * n))
    units, column, offset = DECADES[dtype]
    k = rng.integers(n - 1)
    if disguise == "offset":
        Z[:, k] += 10 ** rng.uniform(1, offset)
    if disguise == "units and offsets":
        Z += 10 ** rng.uniform(-1, offset / 2, n - 1)
    if disguise.endswith("column") and disguise != "repeated column":
        Z[:, k] = (Z[:, k] + 3) * 10 ** (
            rng.uniform(column - 5, column) * (-1) ** ("tiny" in disguise)
        )
    elif disguise != "offset":
        Z *= 10 ** rng.uniform(-units, units, n - 1)
    if disguise == "repeated column":
        Z[:, k] = Z[:, k - 1]
    X = np.c_[np.ones(m), Z].astype(dtype)
    return Regression(X, y.astype(dtype), index, np.dtype(dtype).type(10 ** rng.uniform(-4, 4)))

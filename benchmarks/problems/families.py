"""Everyday models, with random data and rough starts. Each model runs in NumPy and in JAX."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Family(NamedTuple):
    model: Callable  # of (p, t, xp), where xp is numpy or jax.numpy
    t: np.ndarray
    ranges: list  # of each parameter, at an amplitude of 1
    powers: list  # of the amplitude in each parameter


def _rotated(p, t, xp):
    u, v = t[0] * xp.cos(p[3]) + t[1] * xp.sin(p[3]), t[1] * xp.cos(p[3]) - t[0] * xp.sin(p[3])
    return p[0] * xp.exp(-((u / p[1]) ** 2) - (v / p[2]) ** 2)


FAMILIES = {
    "decay": Family(
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2],
        np.linspace(0, 5, 50),
        [(0.5, 2), (0.2, 5), (0.02, 0.5)],
        [1, 0, 1],
    ),
    "two decays": Family(
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t),
        np.linspace(0, 8, 60),
        [(0.5, 2), (1.5, 5), (0.3, 1), (0.1, 0.5)],
        [1, 0, 1, 0],
    ),
    "stretched decay": Family(
        lambda p, t, xp: p[0] * xp.exp(-((t / p[1]) ** p[2])),
        np.linspace(0, 10, 40),
        [(0.5, 2), (0.5, 6), (0.4, 2.5)],
        [1, 0, 0],
    ),
    "Gaussian peak": Family(
        lambda p, t, xp: p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3],
        np.linspace(-5, 8, 60),
        [(0.5, 2), (0.3, 3.5), (0.4, 2), (0.02, 0.5)],
        [1, 0, 0, 1],
    ),
    "Lorentzian peak": Family(
        lambda p, t, xp: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3],
        np.linspace(-5, 8, 60),
        [(0.5, 2), (0.3, 3.5), (0.3, 2), (0.02, 0.5)],
        [1, 0, 0, 1],
    ),
    "logistic growth": Family(
        lambda p, t, xp: p[0] / (1 + xp.exp(-p[1] * (t - p[2]))),
        np.linspace(0, 20, 50),
        [(0.5, 2), (0.3, 3), (3, 14)],
        [1, 0, 0],
    ),
    "dose response": Family(
        lambda p, t, xp: p[3] + p[0] / (1 + (t / p[1]) ** p[2]),
        np.r_[0, np.geomspace(0.01, 100, 29)],
        [(0.5, 2), (0.1, 10), (0.6, 3), (0.02, 0.5)],
        [1, 0, 0, 1],
    ),
    "power law": Family(
        lambda p, t, xp: p[0] * t ** p[1] + p[2],
        np.linspace(0.5, 20, 40),
        [(0.5, 2), (-1.5, 2.5), (0.1, 2)],
        [1, 0, 1],
    ),
    "damped oscillation": Family(
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t + p[3]),
        np.linspace(0, 6, 60),
        [(0.5, 2), (0.1, 1), (0.7, 4), (0.1, 2)],
        [1, 0, 0, 0],
    ),
    "rotated Gaussian": Family(
        _rotated,
        np.mgrid[-8.0:9:2, -8.0:9:2].reshape(2, -1),
        [(0.5, 2), (1.5, 2.5), (3, 6), (0.1, 1.5)],
        [1, 0, 0, 0],
    ),
    "factorisation": Family(
        lambda p, t, xp: (p[:10].reshape(5, 2) @ p[10:].reshape(2, 4)).ravel(),
        np.zeros(1),
        [(-1, 1)] * 18,
        [0.5] * 18,
    ),
}


class Cases(NamedTuple):
    """A row for each case."""

    starts: np.ndarray
    y: np.ndarray
    truths: np.ndarray
    sizes: np.ndarray  # the largest magnitude in each parameter's range


def draw(name, count, seed=0):
    """Amplitudes from 1e-3 to 1e7. Half the cases have 2% of noise, and half start from ones.

    In the other starts, each parameter is three times too large or too small.
    """
    model, t, ranges, powers = FAMILIES[name]
    rng, (low, high) = np.random.default_rng([seed, *name.encode()]), np.transpose(ranges)
    units = 10 ** (rng.uniform(-3, 7, (count, 1)) * powers)
    truths = rng.uniform(low, high, units.shape) * units
    y, index = np.array([model(p, t, np) for p in truths]), np.arange(count)[:, None]
    y += 0.02 * (index % 2) * np.ptp(y, axis=1, keepdims=True) * rng.normal(size=y.shape)
    starts = np.where(index % 4 < 2, 1, truths * rng.choice([1 / 3, 3], truths.shape))
    return Cases(starts, y, truths, np.maximum(-low, high) * units)

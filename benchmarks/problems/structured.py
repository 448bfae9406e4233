"""Large problems with structure, written as a user would write them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

WAVELENGTHS = np.linspace(400, 700, 200)


def _spectrum(peaks, own):
    """Three peaks, which all spectra share, and this one's heights, shift and baseline."""
    heights, (shift, level, tilt) = own[:3], own[3:]
    a, b, c = ((WAVELENGTHS - shift - centre) / width for centre, width in peaks.reshape(3, 2))
    shapes = jnp.exp(-(a**2) / 2), 1 / (1 + b**2), jnp.exp(-(c**2) / 2)
    baseline = level + tilt * (WAVELENGTHS - 550) / 150
    return sum(height * shape for height, shape in zip(heights, shapes, strict=True)) + baseline


def spectra(count, seed=0):
    """(residuals, x0, fixed) of a global fit. The first spectrum has no shift."""
    rng, model = np.random.default_rng(seed), jax.vmap(_spectrum, (None, 0))
    heights, shifts = rng.uniform(200, 2000, (count, 3)), 2 * rng.normal(size=count)
    own = np.c_[heights, shifts, rng.uniform(50, 100, count), 10 * rng.normal(size=count)]
    fixed = np.zeros((count, 6), bool)
    own[0, 3], fixed[0, 3] = 0, True
    expected = np.array(model(np.array([500.0, 15, 540, 12, 600, 25]), own))
    sigma = expected**0.5
    y = expected + sigma * rng.normal(size=sigma.shape).astype(sigma.dtype)
    x0 = {
        "shared": np.array([495.0, 20, 545, 10, 605, 20]),
        "own": np.tile([1000.0, 1000, 1000, 0, 50, 0], (count, 1)),
    }
    return lambda p: (model(p["shared"], p["own"]) - y) / sigma, x0, {"own": fixed}


def diffusion(side):
    """(residuals(u, k), u0, k) on a heated square, with a conductivity of exp(k)·(1 + u²)."""
    x, y = np.mgrid[0 : 1 : (side + 2) * 1j, 0 : 1 : (side + 2) * 1j]

    def divergence(u, conductivity):
        flux = (conductivity[1:] + conductivity[:-1]) / 2 * jnp.diff(u, axis=0)
        return jnp.diff(flux, axis=0)[:, 1:-1] * (side + 1) ** 2

    def residuals(inside, k):
        u = jnp.pad(inside, 1)
        conductivity = jnp.exp(k) * (1 + u**2)
        return divergence(u, conductivity) + divergence(u.T, conductivity.T).T + 30

    k = np.sin(2 * np.pi * x) * np.cos(3 * np.pi * y) + np.sin(7 * x + 5 * y) / 2
    return residuals, np.zeros((side, side)), k


def network(width, count=600, seed=0):
    """(residual(weights, point), weights, points) of a network that solves Poisson's equation."""
    rng, sizes = np.random.default_rng(seed), itertools.pairwise([2, width, width, width, 1])
    weights = [(rng.normal(size=(a, b)) * (2 / (a + b)) ** 0.5, np.zeros(b)) for a, b in sizes]

    def potential(weights, point):
        *hidden, (W, b) = weights
        h = point
        for V, c in hidden:
            h = jnp.tanh(h @ V + c)
        return (h @ W + b)[0] * jnp.prod(1 - point**2)  # which is 0 on the boundary

    def residual(weights, point):
        along = lambda f, e: lambda p: jax.jvp(f, (p,), (e,))[1]
        u = lambda p: potential(weights, p)
        laplacian = sum(along(along(u, e), e)(point) for e in np.eye(2))
        source = 5 * np.pi**2 * jnp.sin(2 * np.pi * point[0]) * jnp.sin(np.pi * point[1])
        return (laplacian + source) / count**0.5

    return residual, weights, rng.uniform(-1, 1, (count, 2))


def smoother(order, weight, n=1200):
    """(residuals, y, D): noisy data y, to be smoothed with the penalty ‖Dz‖²."""
    t = np.linspace(0, 1, n)
    y = np.sin(6 * t) + np.exp(-(((t - 0.5) / 0.03) ** 2))
    y += 0.1 * np.random.default_rng(0).normal(size=n)
    residuals = lambda z: (z - y.astype(z.dtype), weight * jnp.diff(z, order))
    return residuals, y, weight * np.diff(np.eye(n), order, axis=0)

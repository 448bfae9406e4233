"""The direct and the iterative solve, on matrices that NumPy can invert."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqn._linalg import Direct, Iterative, Spectrum
from tests.common import close, positive_definite

N, EPS = 15, 2.0**-52
SOLVERS = {"direct": Direct, "iterative": functools.partial(Iterative, own=None)}
both_solvers = pytest.mark.parametrize("name", SOLVERS)


@functools.partial(jax.jit, static_argnums=0)
def solved(name, A, b, used):
    product = lambda v: jnp.where(used, A @ jnp.where(used, v, 0), 0)
    inverse = SOLVERS[name](product, b, EPS).inverse(used, jnp.asarray(1e-13))
    assert inverse.weak.shape == b.shape
    return inverse.solve(jnp.where(used, b, 0), jnp.any(inverse.weak != 0)), inverse.weak


@both_solvers
def test_the_variables_in_use_are_solved_for_in_any_units(name):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, b, units = positive_definite(rng, N), rng.normal(size=N), 10 ** rng.uniform(-6, 6, N)
        used, expected = np.r_[True, rng.random(N - 1) < 0.7], np.zeros(N)
        expected[used] = np.linalg.solve(A[np.ix_(used, used)], b[used])
        z, weak = solved(name, units[:, None] * A * units, units * b, used)
        close((z * units, weak), (expected, 0), 1e-9)


@both_solvers
def test_a_singular_direction_is_named_and_left_out(name):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        root = rng.normal(size=(3 * N, N))
        root[:, 0] = root[:, 1:4].sum(1)
        A, b = root.T @ root, root.T @ rng.normal(size=3 * N)
        z, weak = solved(name, A, b, np.ones(N, bool))
        scale = np.diag(A) ** -0.5
        close(z, scale * (np.linalg.pinv(scale[:, None] * A * scale, 1e-10) @ (scale * b)), 1e-7)
        close(weak / weak[0], np.r_[1, -1, -1, -1, np.zeros(N - 4)], 1e-6)


def test_a_factor_keeps_the_digits_that_its_square_loses():
    J = np.vander(np.linspace(0, 1, 50), 14)
    scale, inverse = 1 / np.linalg.norm(J, axis=0), np.linalg.pinv(J, 0)
    spectrum = Spectrum.of_factor(np.linalg.qr(J, mode="r"), scale, 10 * EPS)
    close(np.diag(spectrum.inverse()) / np.sum(inverse**2, axis=1), 1, 1e-4)
    assert Spectrum.of(J.T @ J, scale, 0.0, EPS).weak.any()

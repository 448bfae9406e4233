"""The trust region's step and the factorisations under it, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
import scipy.optimize

from jaxqn._linalg import factors, trust_region
from tests.common import close, positive_definite

solve = jax.jit(trust_region.solve)
both_sizes = pytest.mark.parametrize("n", [4, 14])  # by hand, and by LAPACK


def problems(n):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        J = rng.normal(size=(2 * n, n)) * 10 ** rng.uniform(-2, 2, n)
        yield rng, np.linalg.qr(J, mode="r"), J.T @ rng.normal(size=2 * n)


@both_sizes
def test_a_wide_radius_gives_the_step_of_gauss_newton_and_its_gain(n):
    for _, R, g in problems(n):
        step, expected = solve(R, 0 * R, g, 1e9, False), -np.linalg.solve(R.T @ R, g)
        close((step.d / expected, step.gain, step.damping), (1, -g @ expected / 2, 0), 1e-7)


@both_sizes
@pytest.mark.parametrize("with_secant", [False, True])
def test_a_narrow_radius_gives_the_least_model_value_on_its_sphere(n, with_secant):
    for rng, R, g in problems(n):
        S = positive_definite(rng, n)
        A = R.T @ R + with_secant * S
        damped = lambda damping, A=A, g=g: -np.linalg.solve(A + damping * np.eye(n), g)
        radius = np.linalg.norm(damped(0)) * 10 ** rng.uniform(-3, -0.5)
        step = solve(R, S, g, radius, with_secant)
        length = np.linalg.norm(step.d)
        assert 0.999 * radius <= length <= 1.1 * radius
        excess = lambda damping, length=length: np.linalg.norm(damped(damping)) - length  # noqa: B023
        close(step.d / length, damped(scipy.optimize.brentq(excess, 0, 1e12)) / length, 1e-6)


@both_sizes
def test_an_indefinite_secant_term_is_left_out(n):
    for _, R, g in problems(n):
        step = solve(R, -2 * R.T @ R, g, 1e9, True)
        assert not step.with_secant
        close(step.d / np.linalg.solve(R.T @ R, -g), 1, 1e-7)


@both_sizes
def test_dependent_and_unused_columns_still_give_the_best_fit(n):
    rng = np.random.default_rng(0)
    J, r = rng.normal(size=(2 * n, n)), rng.normal(size=2 * n)
    J[:, 1], J[:, 2] = 3 * J[:, 0], 0
    step = solve(factors.triangular_factor(J.T), np.zeros((n, n)), J.T @ r, 1e3, False)
    assert step.singular and step.d[2] == 0
    close(J @ step.d, J @ np.linalg.lstsq(J, -r)[0], 1e-6)


@both_sizes
def test_the_normal_equations_and_their_pivots(n):
    for _, R, g in problems(n):
        d, pivots = jax.jit(lambda R, g: factors.solve_definite(factors.gram(R.T), g))(R, g)
        close((d / np.linalg.solve(R.T @ R, g), pivots / np.diag(R) ** 2), (1, 1), 1e-7)

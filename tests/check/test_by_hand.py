"""The check, driven by hand on functions written in NumPy, with no solve around it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqn._check import Base, Check, Probe
from tests.common import positive_definite

N, EPS = 12, 2.0**-52
X = np.zeros(N)
base_of = lambda x, f, g: Base(x, f, g, None, np.float64(1), np.float64(1), EPS, EPS)
advance = jax.jit(lambda check, point, *ends: check.advance(base_of(*point), Probe.of(*ends)))
conclude = jax.jit(lambda check, point: check.conclude(base_of(*point)))
both_models = pytest.mark.parametrize("dense", [True, False])


def quadratic(A, g):
    return lambda s: (1 + s @ g + s @ A @ s / 2, g + A @ s)


def made(fun, check):
    """The finished check, its step, and the number of its probes."""
    (f, g), s, probes = fun(X), X, -1
    while probes < 0 or not check.measured:
        f_next, g_next = fun(s)
        check, s = advance(check, (X, f, g), X, s, g, g_next, f_next - f)
        s, probes = np.asarray(s), probes + 1
    return *conclude(check, (X, f, g)), probes


def unused(dense):
    return Check.unused(jnp.asarray(X), flat=dense)


@both_models
@pytest.mark.parametrize("seed", range(5))
def test_the_newton_step_and_its_gain_in_any_units(dense, seed):
    rng = np.random.default_rng(seed)
    A, g, units = positive_definite(rng, N), rng.normal(size=N), 10 ** rng.uniform(-6, 6, N)
    check, step, _ = made(quadratic(units[:, None] * A * units, units * g), unused(dense))
    newton = np.linalg.solve(A, -g)
    # Conjugate gradients stop once they know the gain, which is quadratic in the step's error.
    np.testing.assert_allclose(step * units, newton, atol=1e-8 if dense else 1e-3)
    assert check.model.gain == pytest.approx(-g @ newton / 2, rel=1e-8)
    assert not check.passed and not check.model.negative
    if dense:
        F = check.inverse_hessian()[1] * units
        np.testing.assert_allclose(F.T @ F, np.linalg.inv(A), atol=1e-8)


@both_models
@pytest.mark.parametrize("least", [-1e-2, 0.0])
def test_with_no_gradient_a_saddle_is_found_and_a_flat_direction_passes(dense, least):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
    A = Q * np.r_[least, np.linspace(1, 3, N - 1)] @ Q.T
    check, step, _ = made(quadratic(A, np.zeros(N)), unused(dense))
    if least:
        assert check.model.negative
        assert step @ A @ step / 2 < -check.tolerance
    else:
        assert check.passed


@both_models
def test_a_verdict_stands_until_f_falls_by_more_than_rounding(dense):
    A = positive_definite(np.random.default_rng(0), N)
    check, _, probes = made(quadratic(A, np.full(N, 1e-9)), unused(dense))
    assert check.passed and (probes == N or not dense)
    assert check.is_final(1 - 4 * EPS) and not check.is_final(1 - 1e-12)
    assert not unused(dense).is_final(1.0) and not check.forgotten().is_final(1.0)


def test_after_a_failure_the_noise_is_measured_and_the_third_failure_is_final():
    rng, deviation = np.random.default_rng(0), 1e-10
    smooth = quadratic(np.eye(N), np.ones(N))
    noisy = lambda s: (smooth(s)[0] + deviation * rng.normal() * np.any(s), smooth(s)[1])
    check, finals, noises = unused(True), [], []
    for _ in range(3):
        check = made(noisy, check)[0]
        finals.append(bool(check.is_final(1.0)))
        noises.append(check.noise / deviation)
    assert finals == [False, False, True] and not check.passed
    assert noises[0] == 0 and all(0.1 < noise < 20 for noise in noises[1:])

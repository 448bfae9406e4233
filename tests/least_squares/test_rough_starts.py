"""Everyday models from ones, and the variables that enter them linearly."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._tracing.linearity import linear_variables
from tests.common import close

T = np.linspace(0, 5, 50)


def decay(p, t=T, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) + p[2]


def decays(count):
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-3, 7, count)
    return np.c_[sizes, rng.uniform(0.3, 4, count), sizes * rng.uniform(0.05, 0.5, count)]


def test_decays_of_any_size_are_fitted_from_ones_in_few_evaluations(dtype):
    truths = decays(300)
    fit = lambda y: jaxqn.least_squares(lambda p: decay(p) - y, jnp.ones(3))
    fits = jax.vmap(fit)(jax.vmap(decay)(truths))
    assert np.all(fits.success) and np.median(fits.nfev) <= 12
    np.testing.assert_allclose(fits.x, truths, rtol=1e-3 if dtype == "float32" else 1e-9)


def test_so_are_decays_in_numpy():
    for truth in decays(20):
        model = lambda t, a, k, c: decay((a, k, c), t, np)
        np.testing.assert_allclose(
            jaxqn.compat.curve_fit(model, T, model(T, *truth))[0], truth, 1e-6
        )


def test_the_linear_step_keeps_to_bounds_and_fixed_values():
    y = decay([3e4, 2, 3e3])
    fit = jaxqn.least_squares(
        lambda p: decay(p) - y, jnp.ones(3), bounds=(0, jnp.array([2e4, 9, 9e3]))
    )
    assert fit.success and fit.active.tolist() == [1, 0, 0]
    start, fixed = jnp.array([1, 1, 3e3]), np.array([False, False, True])
    close(
        jaxqn.least_squares(lambda p: decay(p) - y, start, fixed=fixed).x, np.r_[3e4, 2, 3e3], 1e-9
    )


def test_a_peak_of_the_right_height_that_starts_off_centre_is_not_turned_over():
    start = [3.0, 3, 1, 1]
    t, truth = np.linspace(0, 10, 60), np.r_[3, 5, 0.8, 1]
    peak = lambda p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]
    close(
        jnp.abs(jaxqn.least_squares(lambda p: peak(p) - peak(truth), np.array(start)).x),
        truth,
        1e-8,
    )


def test_an_angle_with_no_effect_at_the_start_is_not_thrown_far():
    u, v = np.mgrid[-8.0:9, -8.0:9]

    def spot(p):
        c, s = jnp.cos(p[2]), jnp.sin(p[2])
        return jnp.exp(-(((c * u + s * v) / p[0]) ** 2) - ((c * v - s * u) / p[1]) ** 2)

    fit = jaxqn.least_squares(lambda p: spot(p) - spot(np.r_[2, 4, 0.6]), jnp.array([3.0, 3, 0]))
    assert fit.success and fit.fun < 1e-20 and abs(fit.x[2]) < 10


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (decay, [1, 0, 1, 0]),
        (lambda p: p[::2] @ jnp.exp(-p[1::2, None] * T), [1, 0, 1, 0]),
        (lambda p: p[0] * T / (p[1] + T) + p[2] * p[3], [1, 0, 1, 0]),
        (
            lambda p: jax.jit(jnp.polyval)(p[:2], T) + jnp.sin(p[2]) + jnp.abs(p[3]),
            [None] * 2 + [0] * 2,
        ),
        (lambda p: jnp.outer(p[:2], p[2:]).ravel(), [0, 0, 0, 0]),
        (lambda p: np.vander(T, 4) @ p, [1, 1, 1, 1]),
    ],
)
def test_which_variables_are_linear(model, expected):
    x = jnp.arange(1.0, 5)
    found = linear_variables(jax.make_jaxpr(model)(x).jaxpr, x.size)
    assert all(wanted in (None, flag) for wanted, flag in zip(expected, found, strict=True))
    assert not np.any(np.asarray(jax.hessian(model)(x))[:, found][:, :, found])


def test_reading_the_linear_variables_takes_linear_memory():
    n = 20_000
    program = jax.make_jaxpr(lambda x: x[:-1] * jnp.exp(x[-1]) - 1)(np.zeros(n))
    tracemalloc.start()
    found, (_, peak) = linear_variables(program.jaxpr, n), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert np.array_equal(found, np.arange(n) < n - 1) and peak < 2000 * n

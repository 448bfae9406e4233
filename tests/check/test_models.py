"""Each model, driven by hand on a quadratic, against NumPy's Newton step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqn._check import Probe
from tests.common import positive_definite

N = 12
advance = jax.jit(
    lambda model, arrays, probe, fresh: model.advance(Site(*arrays, 2.0**-52), probe, fresh)
)


def measured(dense, A, g):
    x = np.zeros(N)
    site = x, np.float64(1), g, None, np.float64(1), np.float64(0), 2.0**-52, np.float64(0), False
    model, s, fresh = blank_model(jnp.asarray(x), flat=dense), x, True
    while fresh or not model.finished:
        probe = Probe.of(x, s, g, g + A @ s, s @ g + s @ A @ s / 2)
        model, s = advance(model, site, probe, fresh)
        s, fresh = np.asarray(s), False
    return model


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_the_newton_step_and_its_gain_in_any_units(dense, seed):
    rng = np.random.default_rng(seed)
    A, g, units = positive_definite(rng, N), rng.normal(size=N), 10 ** rng.uniform(-6, 6, N)
    model, step = measured(dense, units[:, None] * A * units, units * g), np.linalg.solve(A, -g)
    # Conjugate gradients stop once they know the gain, which is quadratic in the step's error.
    np.testing.assert_allclose(model.step * units, step, atol=1e-8 if dense else 1e-3)
    assert model.gain == pytest.approx(-g @ step / 2, rel=1e-8)
    assert not model.negative
    if dense:
        F = model.factor(1 / model.stiffness) * units
        np.testing.assert_allclose(F.T @ F, np.linalg.inv(A), atol=1e-8)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("least", [-1e-2, 0.0])
def test_with_no_gradient_a_saddle_is_found_and_a_flat_direction_gains_nothing(dense, least):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
    A = Q * np.r_[least, np.linspace(1, 3, N - 1)] @ Q.T
    model = measured(dense, A, np.zeros(N))
    if least:
        step = model.proposal(True)
        assert model.negative
        assert step @ A @ step < 0
    else:
        assert model.gain <= 0

"""Fits that conjugate gradients alone cannot solve, and models whose values have noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import jaxqn
from jaxqn import Status
from tests.common import enable_x64

T = np.linspace(0, 5, 60)


@pytest.mark.parametrize("case", [(4, 1e3, "float32"), (6, 1e4, "float64")])
def test_a_stiff_smoother_is_solved(case):
    (order, weight, dtype), n = case, 1200
    y = np.sin(6 * np.linspace(0, 1, n)) + 0.1 * np.random.default_rng(0).normal(size=n)
    D = scipy.sparse.csr_matrix(weight * np.diff(np.eye(n), order, axis=0))
    K = scipy.sparse.bmat([[scipy.sparse.eye(n), D.T], [D, -scipy.sparse.eye(n - order)]])
    best = scipy.sparse.linalg.spsolve(K.tocsc(), np.r_[y, np.zeros(n - order)])[:n]
    with enable_x64(dtype == "float64"):
        fit = jaxqn.least_squares(lambda z: (z - y, weight * jnp.diff(z, order)), y)
    assert fit.success and fit.nfev < 100
    np.testing.assert_allclose(fit.x, best, atol=1e-7 if dtype == "float64" else 1e-3)


def decay(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * T.copy()) + p[2]  # JAX ties an array to the dtype it first had


@jax.jit
def wobbly_fit(y, wobble):
    """The derivative knows nothing of the wobble, as with an integrator's choice of steps."""
    noise = lambda p: wobble * jnp.sin(10 * jax.lax.stop_gradient(p[1] + p[0] * T))
    return jaxqn.least_squares(lambda p: decay(p) + noise(p) - y, jnp.ones(3), covariance=True)


def test_a_model_with_noise_converges_far_within_its_errors():
    for seed in range(100):
        y = decay([2, 1.3, 0.5], np) + 0.02 * np.random.default_rng(seed).normal(size=T.size)
        fit = wobbly_fit(y, 2e-4)
        best, covariance = scipy.optimize.curve_fit(lambda _, *p: decay(p, np), T, y, np.ones(3))
        assert fit.success and fit.nfev < 60
        np.testing.assert_allclose(fit.stderr, np.diag(covariance) ** 0.5, rtol=1e-2)
        assert np.all(np.abs(fit.x - best) < 0.2 * fit.stderr)


@pytest.mark.exhaustive
def test_an_adaptive_integrator_with_a_loose_tolerance_converges():
    diffrax = pytest.importorskip("diffrax")

    def populations(p, rtol):
        field = lambda t, y, p: y * jnp.array([p[0] - p[1] * y[1], p[3] * y[0] - p[2]])
        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, 15.0, 0.1, jnp.array([10.0, 5]), p),
            saveat=diffrax.SaveAt(ts=np.linspace(0.5, 15, 30)),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=1e-6),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys

    truth = np.array([1.1, 0.4, 0.4, 0.1])
    residuals = lambda p, y, rtol: populations(p, rtol) - y
    fit = jax.jit(lambda *args: jaxqn.least_squares(residuals, 1.05 * truth, args, covariance=True))
    exact = populations(truth, 1e-10)
    for seed in range(30):
        y = exact + 0.3 * np.random.default_rng(seed).normal(size=exact.shape)
        loose, tight = fit(y, 1e-4), fit(y, 1e-10)
        assert loose.status == Status.CONVERGED and loose.nfev < 100
        assert np.all(np.abs(loose.x - tight.x) < 0.3 * tight.stderr)


def test_a_point_pinned_by_a_huge_weight_gives_the_answer_or_names_the_cause():
    rng = np.random.default_rng(0)
    y = decay([2, 1.3, 0.5], np) + 0.02 * rng.normal(size=T.size)
    weighted = lambda weight: np.where(np.arange(T.size) == 20, weight, 1)
    best = scipy.optimize.least_squares(lambda p: weighted(1e3) * (decay(p, np) - y), np.ones(3)).x
    weights = np.array([weighted(w) for w in np.geomspace(1e3, 1e7, 30)])
    with enable_x64(False):
        fit = lambda x0, w: jaxqn.least_squares(lambda p: w * (decay(p) - y), x0)
        fits = [*map(jax.jit(fit), rng.uniform(0.5, 3, (30, 3)), weights)]
    assert all(np.allclose(np.asarray(fit.x), best, atol=2e-2) for fit in fits if fit.success)
    assert all(fit.success for fit in fits[:6]) and "Rounding drowns" in fits[-1].message


def test_a_valley_too_narrow_for_float32_is_no_success_while_much_is_left_to_gain():
    """The model of NIST's Bennett5, whose three parameters nearly make up for each other."""
    t, rng = np.linspace(7.5, 12.5, 150), np.random.default_rng(0)
    truth, model = np.array([-2500, 47, 0.93]), lambda p: p[0] * (p[1] + t) ** (-1 / p[2])
    y = model(truth) + 2e-3 * rng.normal(size=t.size)
    least = scipy.optimize.least_squares(lambda p: model(p) - y, truth, x_scale="jac").cost
    with enable_x64(False):
        fit = lambda x0: jaxqn.least_squares(lambda p: model(p) - y, x0)
        fits = jax.device_get(jax.lax.map(fit, truth * rng.uniform(0.7, 1.4, (100, 3))))
    reached = np.array([np.sum((model(x.astype(float)) - y) ** 2) / 2 for x in fits.x])
    assert fits.success.any() and np.all(reached[fits.success] < 1.02 * least)

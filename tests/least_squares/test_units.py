"""Fits in float32 to data whose squares it cannot hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxqn
from tests.common import close, enable_x64, sample

T = np.linspace(0, 4, 30, dtype="f4")
X = np.c_[T**0, T].astype(float)
Y = 1 + 2 * T + 0.1 * np.sin(np.arange(30, dtype="f4") ** 2)
SLOPES, (CHI_SQUARE,), *_ = np.linalg.lstsq(X, Y)
INVERSE = np.linalg.inv(X.T @ X)


@pytest.fixture(autouse=True)
def _float32():
    with enable_x64(False):
        yield


def decay(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2]


def line(p, y):
    return p[0] + p[1] * T - y


@pytest.mark.parametrize("wrap", sample([lambda fit: fit, jax.jit], jax.jit), ids=["eager", "jit"])
def test_fluxes_and_masses_are_fitted_with_their_errors(wrap):
    residuals = lambda p, factor, y: factor * decay(p) - y
    fit = wrap(lambda x0, *args: jaxqn.least_squares(residuals, x0, args, covariance=True))
    rng = np.random.default_rng(0)
    for size in 10.0 ** np.array([-30, -25, -17, -12, 17, 22, 30]):
        true = np.array([2, rng.uniform(0.5, 3), rng.uniform(0.1, 1)])
        y = decay(true, np) + rng.normal(0, 0.01, T.size)
        known, covariance = scipy.optimize.curve_fit(lambda _, *p: decay(p, np), T, y, true)
        errors, units = covariance.diagonal() ** 0.5, np.array([size, 1, size])
        starts = units * true * rng.uniform(0.5, 2, 3), np.ones(3), np.r_[0, 1, 0]
        for x0, factor, unit in [*((x0, 1, units) for x0 in starts), (np.ones(3), size, 1)]:
            found = fit(*map(np.float32, (x0, factor, size * y)))
            x, stderr = (np.array(a, float) / unit for a in (found.x, found.stderr))
            assert found.success
            close(((x - known) / errors, stderr / errors), (0, 1), 0.02)


@pytest.mark.parametrize("size", sample([1e-16, 1e17], 1e-16))
def test_the_result_is_in_the_users_units(size):
    seen, y = [], np.float32(size * Y)
    options = {"history": 30, "covariance": "absolute", "callback": seen.append}
    fit = jaxqn.least_squares(line, np.zeros(2), y, **options)
    assert fit.success and fit.state.weight != 1 and f"χ² = {CHI_SQUARE:.2f}"[:5] in str(fit)
    first = np.sum(np.float64(Y) ** 2) / 2
    values = np.array([fit.fun, seen[-1].fun, *fit.history.fun[np.r_[-1, 0]]], float) / size**2
    close(values / np.r_[[CHI_SQUARE / 2] * 3, first], 1, 1e-4)
    close((fit.x / size, fit.covariance, fit.hess_inv()), (SLOPES, INVERSE, INVERSE), 1e-4)
    part = jaxqn.least_squares(line, np.zeros(2), y, **options, max_evals=1)
    close((part.grad / size, part.fun / size / size), (-Y @ X, first), 1e-5)
    close(jaxqn.resume(line, part.state, y).x / size, SLOPES, 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("size", [1e-25, 1e22])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "lbfgs"},
        {"bounds": (0, None)},
        {"loss": "soft_l1", "covariance": True},
        {"loss": "cauchy", "covariance": "sandwich"},
    ],
    ids=str,
)
def test_every_kind_of_fit_gives_what_it_gives_in_units_of_1(options, size):
    def fit(size):
        start, y = np.full(2, size, "f4"), np.float32(size * Y)
        found = jaxqn.least_squares(line, start, y, f_scale=0.1 * size, **options)
        assert found.success
        return found.x / size, 1 if found.stderr is None else found.stderr / size

    jax.tree.map(lambda a, b: close(a / b, 1, 1e-3), fit(size), fit(1.0))


@pytest.mark.exhaustive
def test_a_robust_scale_far_above_the_data_gives_the_plain_fit():
    fit = jaxqn.least_squares(line, np.zeros(2), np.float32(1e-25 * Y), loss="huber")
    close(fit.x * 1e25, SLOPES, 1e-5)


@pytest.mark.exhaustive
def test_a_large_fit():
    y = np.float32(1e-20 * np.random.default_rng(0).normal(size=1200))
    fit = jaxqn.least_squares(lambda x: jnp.stack([x - y, 2 * x]), np.zeros(1200))
    assert fit.success
    close(fit.x * 1e20, y * 2e19, 1e-4)


@pytest.mark.exhaustive
def test_derivatives_and_profiles():
    y, fit = np.float32(1e-17 * Y), lambda y: jaxqn.least_squares(line, np.zeros(2), y)
    dx, df = jax.jacrev(lambda y: ((found := fit(y)).x, found.fun))(y)
    close((dx, df * 1e17), (np.linalg.pinv(X), Y - X @ SLOPES), 1e-4)
    half = (INVERSE.diagonal() * CHI_SQUARE / 28) ** 0.5 * scipy.stats.t.ppf(0.841345, 28)
    ends = np.array(jaxqn.profile(line, fit(y), y)) * 1e17
    close((ends - SLOPES) / half, np.array([[-1, -1], [1, 1]]), 0.01)


@pytest.mark.exhaustive
@pytest.mark.parametrize("batch_size", [1, 4])
def test_the_best_start_wins_although_every_value_underflows(batch_size):
    wave = lambda w: 1e-25 * (jnp.sin(w * T) - jnp.sin(3 * T) + 0.01)
    found = jaxqn.multistart(wave, np.arange(0.7, 8), loss="linear", batch_size=batch_size)
    assert not np.any(found.runs.fun) and abs(found.best.x - 3) < 0.01


@pytest.mark.exhaustive
def test_residuals_that_die_away_still_diverge():
    assert jaxqn.least_squares(lambda x: jnp.exp(-x), 0.0).status == jaxqn.Status.DIVERGED
    fit = lambda x0: jaxqn.least_squares(lambda x: jnp.stack([x[0], jnp.exp(-x[1])]), x0)
    beside_a_zero = jax.jit(fit)(np.ones(2))
    assert beside_a_zero.status == jaxqn.Status.DIVERGED and "x ran off" in beside_a_zero.message


@pytest.mark.exhaustive
def test_a_singular_root_at_0_is_not_taken_for_small_units():
    def powell(x):
        squares = (x[1] - 2 * x[2]) ** 2, 3 * (x[0] - x[3]) ** 2
        return jnp.stack([x[0] + 10 * x[1], x[2] - x[3], *squares])

    starts = np.random.default_rng(0).normal(size=(40, 4))
    fits = [jaxqn.least_squares(powell, x0, max_evals=300) for x0 in starts]
    assert all(np.abs(fit.x).max() < 1e-4 for fit in fits)
    assert np.median([fit.nfev for fit in fits]) < 50


@pytest.mark.exhaustive
def test_a_penalty_and_its_derivative():
    fit = jax.jit(lambda x0, y, l1: jaxqn.least_squares(line, x0, y, l1=l1).x)
    for size, start in [(1e-10, 1), (1e-17, 0), (1e-17, 1), (1e17, 1)]:
        y, l1 = np.float32(size * Y), np.float32(size)
        x, dx = jax.jvp(lambda l1: fit(np.full(2, start, "f4"), y, l1), (l1,), (l1,))  # noqa: B023
        close((x / size, dx / size), (SLOPES - INVERSE.sum(1), -INVERSE.sum(1)), 1e-4)


@pytest.mark.exhaustive
def test_a_constraint_and_its_multiplier():
    multiplier = (2.5 - SLOPES.sum()) / INVERSE.sum()
    for size in (1e-10, 1e-17, 1e-25):
        total = jaxqn.Constraint(lambda p, y: p.sum(), upper=np.float32(2.5 * size))
        fit = jaxqn.least_squares(line, np.zeros(2), np.float32(size * Y), constraints=total)
        known = SLOPES + multiplier * INVERSE.sum(1), multiplier
        close((fit.x / size, fit.multipliers[0] / size), known, 1e-4)


@pytest.mark.optimized
def test_data_of_zero_are_fitted_exactly_in_float32():
    t, x0 = np.linspace(0, 4, 30), np.r_[np.ones(3), np.zeros(3), 1]
    model = lambda p: p[:3, None] * jnp.exp(-p[-1] * t) + p[3:6, None]
    with enable_x64(False):
        fit = jax.jit(lambda y: jaxqn.least_squares(lambda p: model(p) - y, x0))(jnp.zeros((3, 30)))
    assert fit.success and np.abs(fit.x[:6]).max() < 1e-20

"""`least_squares`, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.ode import odeint

import jaxqn
from tests.common import close, sample

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-0.7 * T) + 0.3 + 0.02 * np.sin(np.arange(30.0) ** 2)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "cs"}


def decay(p, y, exp=jnp.exp):
    return p[0] * exp(-p[1] * T.astype(p.real.dtype)) + p[2] - y


def by_scipy(y=Y, **options):
    return scipy.optimize.least_squares(decay, np.ones(3), args=(y, np.exp), **TIGHT | options)


@pytest.mark.one_quick_case
def test_a_fit_from_zeros_with_its_errors(dtype):
    fit = jaxqn.least_squares(decay, jnp.zeros(3), Y.astype(dtype), covariance=True, history=3)
    known, tol = by_scipy(), 1e-4 if dtype == "float32" else 1e-7
    assert fit.success
    close((fit.x, fit.fun, fit.history.fun[0]), (known.x, known.cost, Y @ Y / 2), tol)
    expected = 2 * known.cost / 27 * np.linalg.inv(known.jac.T @ known.jac)
    close((fit.covariance / expected, fit.stderr**2 / np.diag(expected)), (1, 1), 10 * tol)


WEIGHTS = {
    "soft_l1": lambda z: (1 + z) ** -0.5,
    "huber": lambda z: np.maximum(z, 1) ** -0.5,
    "cauchy": lambda z: 1 / (1 + z),
    "arctan": lambda z: 1 / (1 + z**2),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("loss", WEIGHTS)
def test_robust_losses_are_scipys(loss):
    y = Y + (np.arange(30) % 9 == 4)
    known = by_scipy(y, loss=loss, f_scale=0.05)
    fit = jaxqn.least_squares(decay, known.x * 1.05, y, loss=loss, f_scale=0.05, covariance=True)
    assert fit.success
    close((fit.x, fit.fun), (known.x, known.cost), 1e-6)
    # SciPy's s² grows with the outliers. Ours is Huber's, from the slope ψ of the loss.
    psi = lambda r: r * WEIGHTS[loss]((r / 0.05) ** 2)
    slope = (psi(known.fun + 1e-7) - psi(known.fun - 1e-7)) / 2e-7
    correction = 1 + 3 / 30 * slope.var() / slope.mean() ** 2
    s2 = correction * np.sum(psi(known.fun) ** 2) / 27 * slope.clip(0).mean() / slope.mean() ** 2
    close(fit.covariance / np.linalg.inv(known.jac.T @ known.jac) / s2, 1, 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("n", [4, 25])
def test_bounds_on_random_badly_scaled_problems(n, dtype):
    rng = np.random.default_rng(n)
    units = 10 ** rng.uniform(-3, 3, (30, n))
    A, b = rng.normal(size=(30, 3 * n, n)) + 1, rng.normal(size=(30, 3 * n)) + 2
    linear = lambda x, A, b: A @ x - b
    solve = lambda *data: jaxqn.least_squares(linear, jnp.zeros(n), data, bounds=(0, None))
    fits = jax.jit(jax.vmap(solve))((A / units[:, None]).astype(dtype), b.astype(dtype))
    assert fits.success.all()
    expected = np.array([scipy.optimize.nnls(*data)[0] for data in zip(A, b, strict=True)])
    close(fits.x / units, expected, 1e-3 if dtype == "float32" else 1e-7)


@pytest.mark.exhaustive
@pytest.mark.optimized
@pytest.mark.parametrize("m", [60, 5000, 60_000])
def test_float32_keeps_what_normal_equations_would_lose(m):
    A = np.vander(np.linspace(0, 1, m), 7).astype("float32")  # κ² is 100 times 1/eps
    y = A @ np.ones(7, "float32")
    fit = jaxqn.least_squares(lambda x: A @ x - y, jnp.zeros(7, "float32"), covariance="absolute")
    assert fit.success
    close(fit.x, np.ones(7), 3e-3)
    close(fit.stderr / np.linalg.norm(np.linalg.pinv(A.astype(float)), axis=1), 1, 1e-2)


def two_peaks(p):
    t = jnp.linspace(-4, 4, 41)
    peak = lambda centre: jnp.exp(-((t - centre) ** 2))
    return p[0] * peak(p[1]) - peak(1.5) - peak(-1.5)


def peak(p):
    return p[0] * jnp.exp(-(((jnp.linspace(6500, 6620, 60) - p[1]) / p[2]) ** 2) / 2) + p[3]


def wave(p):
    return p[0] * jnp.sin(p[1] * jnp.linspace(0, 4, 40) + p[2]) + p[3]


def exactly(model, p):
    return lambda x: model(x) - model(jnp.array(p, x.dtype))


# Residuals, the start, and the least f.
HARD = {
    "a saddle at zero": (lambda x: x[0] * x[1] - 2, [0, 0], 0),
    "a maximum with J of full rank": (lambda x: jnp.array([x[0], x[0] ** 2 - 1]), [0], 3 / 8),
    "a symmetric start": (two_peaks, [1, 0], 3.129023),
    "fewer residuals": (lambda x: jnp.array([x @ x - 4, x[0] - x[1] ** 2]), [1, 2, 3, 4], 0),
    "a repeated column": (lambda x: x[0] + x[1] - jnp.arange(3.0), [0, 5], 1),
    "singular at the answer": (lambda x: jnp.array([x[0] ** 2, x[1] - 1]), [1, 3], 0),
    "a narrow peak far from 0": (exactly(peak, [300, 6563, 8, 10]), [1, 6560, 5, 1], 0),
    "a wave from zeros": (exactly(wave, [2, 1.2, 0.3, 10]), [0, 0, 0, 0], 0),
    "NaN at a trial": (lambda x: jnp.log(x - 9) + 5, [10], 0),
    "a large residual": (
        lambda x: 2 + 2 * jnp.arange(1, 11) - jnp.exp(jnp.outer(jnp.arange(1, 11), x)).sum(1),
        [0.3, 0.4],
        124.36218 / 2,  # Jennrich and Sampson's function
    ),
    "far-apart units": (lambda x: jnp.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]), [1, 1], 0),
}


@pytest.mark.parametrize("name", sample(HARD, "a symmetric start"))
@pytest.mark.one_quick_case
def test_hard_cases(name, dtype):
    residuals, x0, least = HARD[name]
    fit = jaxqn.least_squares(residuals, jnp.array(x0, dtype))
    assert fit.success
    np.testing.assert_allclose(fit.fun, least, rtol=1e-4, atol=1e-8)


@pytest.mark.exhaustive
def test_an_infinite_slope_at_a_bound(dtype):
    residuals = lambda x: jnp.array([jnp.sqrt(x[0]) + 1, x[1] - 2])
    fit = jaxqn.least_squares(residuals, jnp.array([1.0, 5]), bounds=(0, None))
    assert fit.success
    close(fit.x, np.array([0, 2]), 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("unit", [np.nan, np.inf, 1e37])
def test_residuals_that_no_weight_brings_into_range_fail(unit):
    fit = jaxqn.least_squares(lambda x, u: u * (x - 3), jnp.float32(0), np.float32(unit))
    assert fit.status == jaxqn.Status.NON_FINITE


@pytest.mark.exhaustive
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_pytrees_complex_residuals_and_aux(loss):
    z = np.array([1 + 2j, 1.5 + 2j, 9 - 4j, 1 + 1j])
    residuals = lambda p: ({"z": p["c"] - z, "w": [p["w"] - 2]}, p["w"] ** 2)
    fit = jaxqn.least_squares(residuals, {"c": 0j, "w": 0}, has_aux=True, loss=loss)
    rho = {"linear": lambda z: z, "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1)}[loss]
    f = lambda c: np.sum(rho(np.abs(c[0] + 1j * c[1] - z) ** 2)) / 2
    known = scipy.optimize.minimize(f, [0, 0], tol=1e-10)
    close((fit.x["c"], fit.fun, fit.aux), (complex(*known.x), known.fun, 4), 1e-6)


@pytest.mark.exhaustive
def test_resuming_takes_the_same_path():
    options = {"loss": "huber", "f_scale": 0.01, "fixed": [False, False, True]}
    whole, part = (
        jaxqn.least_squares(decay, jnp.ones(3) / 4, Y, max_evals=k, **options) for k in (99, 4)
    )
    assert part.status == jaxqn.Status.MAX_EVALS
    rest = jaxqn.resume(decay, part.state, Y)
    close((rest.x, rest.nfev, rest.status), (whole.x, whole.nfev, 0), 1e-12)
    other = jaxqn.resume(decay, whole.state, 0.25 + np.exp(-T))
    close(other.x, np.array([1, 1, 0.25]), 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_are_those_of_the_true_hessian(mode):
    y = Y + 0.3 * np.cos(5 * T)

    def fitted(t):
        fit = jaxqn.least_squares(decay, jnp.ones(3), y + t[0] * T, loss="soft_l1", f_scale=t[1])
        return jnp.append(fit.x, fit.fun)

    def known(t):
        fit = by_scipy(y + t[0] * T, loss="soft_l1", f_scale=t[1])
        return np.append(fit.x, fit.cost)

    t = np.array([0, 0.5])
    expected = np.array([known(t + h) - known(t - h) for h in 1e-3 * np.eye(2)]).T / 2e-3
    close(jax.jit(mode(fitted))(t), expected, 1e-3)


@pytest.mark.exhaustive
def test_residuals_that_have_only_one_mode():
    t = jnp.linspace(0, 1, 5)
    reverse = lambda k, y: odeint(lambda u, _, k: -k * u, 1.0, t, k) - y**t
    root = lambda k: jax.lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * k), (0, 1.0)
    )
    forward = lambda k, y: root(k)[1] - y
    solve = lambda residuals: lambda y: jaxqn.least_squares(residuals, 1.0, y).x
    close(jax.jit(jax.value_and_grad(solve(reverse)))(0.5), (np.log(2), -2), 1e-5)
    close(jax.jvp(solve(forward), (8.0,), (1.0,)), (2, 1 / 12), 1e-9)


@pytest.mark.exhaustive
def test_many_starts():
    sine = lambda w: jnp.sin(w * T) - np.sin(3 * T)
    found = jaxqn.multistart(sine, jnp.linspace(0.5, 6, 12), loss="linear", covariance="absolute")
    close((found.best.x, found.best.stderr), (3, 1 / np.linalg.norm(T * np.cos(3 * T))), 1e-9)
    assert len(found.minima().x) > 1


@pytest.mark.exhaustive
def test_many_variables_need_no_jacobian():
    residuals = lambda x: (x - 1, jnp.diff(x**2))
    program = jax.jit(lambda x0: jaxqn.least_squares(residuals, x0).x).lower(jnp.zeros(50_000))
    close(program.compile()(jnp.zeros(50_000)), 1, 1e-7)


@pytest.mark.exhaustive
@pytest.mark.optimized
def test_a_million_residuals_take_memory_for_the_jacobian_and_little_more():
    def fit(t, y):
        model = lambda p: sum(p[i] * jnp.exp(-p[i + 5] * t) for i in range(5)) - y
        return jaxqn.least_squares(model, jnp.arange(1.0, 11), covariance=True).stderr

    data = jax.ShapeDtypeStruct((10**6,), float)
    assert jax.jit(fit).lower(data, data).compile().memory_analysis().temp_size_in_bytes < 2 * 8e7


@pytest.mark.exhaustive
def test_a_small_fit_calls_no_lapack_routine():
    fit = lambda **options: jax.jit(lambda y: jaxqn.least_squares(decay, jnp.ones(3), y, **options))
    assert "lapack" not in fit().lower(Y).as_text()
    assert "lapack" in fit(covariance=True).lower(Y).as_text()


@pytest.mark.parametrize(
    ("residuals", "options", "message"),
    [
        (lambda x: x, {"loss": "l1"}, "loss must be one of linear, soft_l1"),
        (lambda x: x, {"f_scale": 0}, "f_scale must be a single positive"),
        (lambda x: x, {"covariance": "yes"}, "covariance must be False, True, "),
        (lambda x: None, {}, "returned no residuals"),
        (lambda x: (x, "note"), {}, "has_aux=True"),
        (lambda x: x, {"fixed": [1, 0]}, "must hold bools"),
        (lambda x: x, {"fixed": np.ones(3, bool)}, "shape"),
        (lambda x: x, {"fixed": True}, "at least one variable free"),
    ],
)
def test_bad_input_names_the_fix(residuals, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxqn.least_squares(residuals, jnp.ones(2), **options)

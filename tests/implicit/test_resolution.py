"""A derivative or an error bar is right, or else not finite: at any conditioning, in any dtype."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqn
from benchmarks.audits import derivatives as audit
from tests.common import close, enable_x64, sample

YEARS = np.arange(2000.0, 2020)


@pytest.mark.parametrize("mode", sample([jax.jacfwd, jax.jacrev], jax.jacrev))
@pytest.mark.one_quick_case
def test_a_parabola_over_calendar_years(mode, dtype):
    X, y = np.vander(YEARS, 3).astype(dtype), ((YEARS - 2010) ** 2).astype(dtype)
    bend = lambda a: jaxqn.least_squares(lambda w: X @ w - a * y, jnp.zeros(3)).x[0]
    slope = jax.jit(mode(bend))
    close(np.array([slope(a) for a in (0.0, 1.0, 3.0)]), 1, 1e-2)


@pytest.mark.exhaustive
def test_a_hessian_that_has_lost_the_parabola_gives_no_number(dtype):
    X, y = np.vander(YEARS, 3).astype(dtype), ((YEARS - 2010) ** 2).astype(dtype)
    bend = lambda a: jaxqn.minimize(lambda w: jnp.sum((X @ w - a * y) ** 2), jnp.zeros(3)).x[0]
    slope = jax.jit(jax.grad(bend))
    found = np.array([slope(a) for a in (0.0, 1.0, 3.0)])
    close(found[~np.isnan(found) | (dtype == "float64")], 1, 1e-2)


@pytest.mark.exhaustive
@pytest.mark.optimized
@pytest.mark.parametrize("decades", [2, 4])
def test_a_large_stiff_fit_in_float32(decades):
    rng, n = np.random.default_rng(0), 1200
    k, y = 10 ** rng.uniform(0, decades, n - 1), np.sin(np.linspace(0, 6, n))
    k, y, dy = (a.astype("float32") for a in (k, y, rng.normal(size=n)))
    D = k[:, None] * np.diff(np.eye(n), axis=0)
    smooth = lambda y: jaxqn.least_squares(lambda x: (x - y, k * jnp.diff(x)), y).x
    with enable_x64(False):
        found = jax.jit(lambda y, dy: jax.jvp(smooth, (y,), (dy,))[1])(y, dy)
    expected = np.linalg.solve(np.eye(n) + D.T @ D, dy)
    assert np.linalg.norm(found - expected) <= 1e-2 * np.linalg.norm(expected)


@pytest.mark.exhaustive
@pytest.mark.optimized
@pytest.mark.parametrize(
    "setting", [s for s in audit.SETTINGS if s.n <= 6 or s[::2][:2] == ("lasso", 200)], ids=str
)
def test_a_sample_of_the_audit(setting, dtype):
    verdicts = [audit.verdict(*row[2:]) for row in audit.rows_of(dtype, setting)]
    assert "wrong" not in verdicts
    failures = verdicts.count("needless NaN") + verdicts.count("failed solve")
    assert failures <= 0.03 * verdicts.count("right")


@pytest.mark.exhaustive
@pytest.mark.parametrize("call", ["fit", "likelihood"])
def test_error_bars_of_variables_that_rows_tie_across_decades(call, dtype):
    """In scaled variables the two rows are parallel to within 1e-6."""
    rng = np.random.default_rng(0)
    J = (rng.normal(size=(30, 5)) * [1e-3, 1e3, 1e3, 1, 1]).astype(dtype)
    A = np.array([[1, 1, 0, 0, 0], [1, 0, 1, 0, 0], [0, 0, 0, 1, 0]], dtype)
    options = {"constraints": jaxqn.Constraint(lambda x: A @ x, equals=0.0)}
    if call == "fit":
        found = jaxqn.least_squares(lambda x: J @ x, jnp.zeros(5), covariance="absolute", **options)
    else:
        fun = lambda x: jnp.sum((J @ x) ** 2) / 2
        found = jaxqn.minimize(fun, jnp.zeros(5), covariance=True, **options)
    Z = scipy.linalg.null_space(A.astype(float))
    expected = np.linalg.norm(Z @ np.linalg.pinv(J @ Z), axis=1)
    np.testing.assert_allclose(found.stderr, expected, 1e-4, 1e-14)
    assert found.stderr[3] == 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("kink", ["l1", "bound"])
def test_a_variable_that_newtons_step_would_bind_gives_no_wrong_derivative(kink):
    """f cannot show that the start is off. The answer has x₁ = 0, and moves by (1, 0)."""
    A = np.array([[1, 0.99], [0.99, 1]], "float32")
    options = {"l1": 1.0} if kink == "l1" else {"bounds": (0, None)}

    def answer(t, start):
        g = np.array([0, 1e-5], "float32") - (kink == "l1")
        fun = lambda x: 1e3 + (d := x - jnp.array([1.0, 0])) @ (g + A @ d / 2) - t * x[0]
        return jaxqn.minimize(fun, start, **options).x

    with enable_x64(False):
        slope = jax.jit(jax.jacfwd(answer))
        found = np.array([slope(0.0, jnp.array([1 - 0.99 * s, s])) for s in (0, 1e-3, 1e-2)])
    close(found[0], np.array([1, 0]), 1e-3)
    close(np.nan_to_num(found - [1, 0]), 0, 1e-3)


@pytest.mark.skipif(not hasattr(jax.config, "jax_remat3"), reason="older JAX has no such option")
@pytest.mark.parametrize("call", sample(["minimize", "fit", "constrained", "root"], "minimize"))
def test_the_new_rematerialization(call):
    def answer(t):
        r, row = lambda x: x - t**2, jaxqn.Constraint(lambda x: x[0] - x[1], equals=0.0)
        if call in ("fit", "root"):
            return (jaxqn.root if call == "root" else jaxqn.least_squares)(r, jnp.ones(2)).x[0]
        rows = row if call == "constrained" else ()
        return jaxqn.minimize(lambda x: r(x) @ r(x), jnp.ones(2), constraints=rows).x[0]

    before = jax.config.jax_remat3
    jax.config.update("jax_remat3", True)
    try:
        close(jax.jit(jax.grad(answer))(3.0), 6, 1e-8)
    finally:
        jax.config.update("jax_remat3", before)

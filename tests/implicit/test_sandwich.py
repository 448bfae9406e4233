"""White's covariance, and the statistics that a fit prints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.common import close

T = np.linspace(0, 3, 40)
X, Y = np.c_[np.ones(40), T, T**2], 1 + T + (0.1 + T) * np.random.default_rng(0).normal(size=40)


def white(X, y):
    inverse = np.linalg.pinv(X)
    return inverse * (y - X @ inverse @ y) ** 2 @ inverse.T


@pytest.mark.one_quick_case
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_regression_in_any_units(wrap, dtype):
    units = np.array([1e-4, 1, 1e4])
    A, y = jnp.asarray(X * units, dtype), jnp.asarray(Y, dtype)
    fit = wrap(lambda p: jaxqn.least_squares(lambda p: A @ p - y, p, covariance="sandwich"))
    covariance = fit(jnp.zeros(3, dtype)).covariance
    close(covariance * np.outer(units, units), white(X, Y), 1e3 * np.finfo(dtype).eps)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [
        {"fixed": np.array([False, False, True])},
        {"bounds": (None, np.array([np.inf, np.inf, -2]))},
        {"constraints": jaxqn.Constraint(lambda p: p[2], equals=-2)},
    ],
)
def test_a_variable_that_is_held(options):
    start = jnp.array([0, 0, -2.0])
    fit = jaxqn.least_squares(lambda p: X @ p - Y, start, covariance="sandwich", **options)
    close(fit.covariance, np.pad(white(X[:, :2], Y + 2 * T**2), (0, 1)), 1e-8)


@pytest.mark.exhaustive
def test_a_loss_whose_slope_falls_again():
    fit = jaxqn.least_squares(
        lambda p: X @ p - Y, jnp.zeros(3), loss="cauchy", covariance="sandwich"
    )
    r = X @ fit.x - Y
    bread = np.linalg.solve(X.T * (1 - r**2) / (1 + r**2) ** 2 @ X, X.T * r / (1 + r**2))
    close(fit.covariance, bread @ bread.T, 1e-9)


@pytest.mark.exhaustive
def test_statsmodels():
    peer = pytest.importorskip("statsmodels.api").OLS(Y, X).fit(cov_type="HC0")
    fit = jaxqn.least_squares(lambda p: X @ p - Y, jnp.zeros(3), covariance="sandwich")
    close(fit.covariance, peer.cov_params(), 1e-10)


def test_minimize_has_no_sandwich():
    with pytest.raises(ValueError, match="needs the residuals"):
        jaxqn.minimize(lambda x: x @ x, jnp.ones(2), covariance="sandwich")


def test_the_printout_of_a_fit():
    residuals = lambda p: X @ jnp.array([p["level"], p["slope"], p["bend"]]) - Y
    start = {"level": 0.0, "slope": 0.0, "bend": -3.0}
    text = str(jaxqn.least_squares(residuals, start, bounds=(None, {"bend": -2}), covariance=True))
    (squares,), inverse = (
        np.linalg.lstsq(X[:, :2], Y + 2 * T**2)[1],
        np.linalg.inv(X.T[:2] @ X[:, :2]),
    )
    assert f"χ² = {squares:.6g} with 38 degrees of freedom" in text
    assert f"level and slope {inverse[0, 1] / np.diag(inverse).prod() ** 0.5:+.3f}\n" in text
    assert "at a bound" in next(line for line in text.splitlines() if "bend" in line)

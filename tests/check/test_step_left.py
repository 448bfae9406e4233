"""A gain that rounding could explain is no proof while a Newton step would still be long."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jaxqn
from benchmarks.audits import fits
from tests.common import enable_x64, sample

YEARS = np.arange(2000.0, 2020)


@pytest.mark.parametrize("entry", ["minimize", "least_squares"])
def test_a_parabola_over_calendar_years_succeeds_only_near_its_minimum(entry):
    X = np.vander(YEARS, 3, increasing=True)

    def solve(a):
        residuals = lambda w: X @ w - a * (YEARS - 2010) ** 2
        fun = residuals if entry == "least_squares" else lambda w: jnp.sum(residuals(w) ** 2)
        return getattr(jaxqn, entry)(fun, jnp.zeros(3), max_evals=500)  # or one lane holds up all

    with enable_x64(False):
        found = jax.device_get(jax.vmap(solve)(a := np.geomspace(0.3, 30, 300)))
    # The terms are 1e5 times the parabola, so float32 leaves about two digits of it.
    assert np.allclose(found.x[found.success, 2], a[found.success], rtol=2e-2)
    assert found.success.sum() >= 285


def test_a_likelihood_that_falls_into_a_pole_is_no_success(dtype):
    t = np.arange(2.0, 30)
    counts = np.round(3000 * np.exp(-t / 4))

    def shifted_gamma(p):
        shape, u = p[0], (t - p[1]) / p[2]
        return -counts @ ((shape - 1) * jnp.log(u) - u - gammaln(shape) - jnp.log(p[2]))

    found = jaxqn.minimize(shifted_gamma, jnp.array([1.0, 0, 1]))
    assert not found.success and found.fun < shifted_gamma(jnp.array([1.0, 0, 1]))


@pytest.mark.parametrize(
    "case",
    sample(
        [
            (e, n, dtype)
            for e, n in [("least_squares", 1001), ("minimize", 151)]
            for dtype in fits.RIGHT
        ],
        ("least_squares", 1001, "float32"),
        ("minimize", 151, "float32"),
    ),
    ids=str,
)
def test_stiff_offset_and_badly_scaled_smoothers_are_right_or_fail(case):
    verdicts = [verdict for _, verdict, _ in fits.audit(*case, seeds=range(3))]
    assert "false success" not in verdicts
    assert verdicts.count("failed") <= (3 if case[0] == "minimize" else 0)

"""`compat.curve_fit`, side by side with SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxqn.compat import curve_fit
from tests.common import close, enable_x64, sample

T = np.linspace(0, 4, 20)
Y = 2 * np.exp(-0.7 * T) + 0.3 + 0.02 * np.sin(np.arange(20.0) ** 2)
GAPS = np.where(np.arange(20) % 7 == 3, np.nan, Y)
CORRELATED = 1e-3 * 0.5 ** np.abs(np.subtract.outer(range(20), range(20)))
CASES = {
    "lists": {"xdata": T.tolist(), "ydata": Y.tolist()},
    "sigma": {"sigma": 0.01 + T / 50, "absolute_sigma": True},
    "a matrix and gaps": {"ydata": GAPS, "sigma": CORRELATED, "nan_policy": "omit"},
    "an active bound": {"bounds": (0, [3, 0.6, np.inf])},
    "a robust loss": {"method": "trf", "loss": "soft_l1", "f_scale": 0.01, "p0": [2, 1, 0]},
}


def decay(t, a, k, c):
    return a * jnp.exp(-k * t) + c


@pytest.mark.parametrize("case", sample(CASES, "a matrix and gaps"))
def test_it_gives_scipys_answer_in_float64(case):
    given = {"xdata": T, "ydata": Y, "ftol": 1e-14, "xtol": 1e-14, "full_output": True}
    with enable_x64(False):
        popt, pcov, info, _, code = curve_fit(decay, **given | CASES[case])
        assert not jax.config.jax_enable_x64
    known = scipy.optimize.curve_fit(decay, **given | CASES[case])
    assert (type(popt), popt.dtype, code) == (np.ndarray, np.float64, 1)
    close((popt, pcov / known[1], info["fvec"]), (known[0], 1, known[2]["fvec"]), 1e-5)


@pytest.mark.exhaustive
def test_pandas_columns_and_data_that_have_been_used_in_float32():
    import pandas

    t, table = T.copy(), pandas.DataFrame({"t": T, "y": Y}, index=range(5, 25))
    line = lambda t, a: a * t
    with enable_x64(False):
        jax.jit(lambda a: line(t, a))(1.0)
        found = [curve_fit(line, xdata, table["y"])[0] for xdata in (t, table["t"])]
    close(np.array(found), T @ Y / (T @ T), 1e-12)


@pytest.mark.exhaustive
def test_failures_are_reported_as_scipy_does():
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        curve_fit(decay, T, Y, maxfev=2)
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"positions \[0, 1\]"):
        assert np.isinf(curve_fit(lambda t, a, b: (a + b) * t, T, Y)[1][0, 0])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"ydata": GAPS}, 'ydata must not contain infs or NaNs, but holds 3.*nan_policy="omit"'),
        ({"xdata": GAPS, "nan_policy": "raise"}, "xdata must not contain"),
        ({"sigma": np.ones(3)}, r"sigma must be a number, or have shape \(20,\)"),
        ({"sigma": -CORRELATED}, "positive definite"),
        ({"f": lambda t, *p: t}, "Give p0"),
        ({"f": lambda t, k: np.exp(k * t), "jac": lambda t, k: t[1:]}, "a row for each of the 20"),
        ({"p0": [1, 5, 1], "bounds": (0, 2)}, r"positions \[1\] of p0"),
        ({"bounds": [(0, 1)] * 3}, r"bounds must be \(lower, upper\)"),
        ({"ydata": Y[:, None]}, r"returns shape \(20,\), but ydata has shape \(20, 1\)"),
        ({"weights": 1}, "does not take weights"),
    ],
)
def test_bad_input_names_the_fix(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | given)

"""`compat.curve_fit`, side by side with SciPy's."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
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


def in_numpy(t, a, k, c):
    return a * np.exp(-k * t) + c


def its_jacobian(t, a, k, c):
    return np.c_[np.exp(-k * t), -a * t * np.exp(-k * t), t**0]


@pytest.mark.parametrize("jac", [None, its_jacobian])
@pytest.mark.parametrize("case", sample(CASES, "a matrix and gaps", "an active bound"))
def test_a_model_in_numpy_gives_scipys_answer(case, jac):
    given = {"xdata": T, "ydata": Y, "ftol": 1e-14, "xtol": 1e-14, "jac": jac} | CASES[case]
    with enable_x64(False):
        popt, pcov = curve_fit(in_numpy, **given)
    known = scipy.optimize.curve_fit(in_numpy, **given)
    close((popt, pcov / known[1]), (known[0], 1), 1e-5)


def test_differences_suit_any_units_and_offsets():
    rng = np.random.default_rng(0)
    for _ in range(40):
        a, width = 10 ** rng.uniform(-9, 9, 2)
        true = np.array([a, width * rng.choice([0, 1, 1e5]), width])
        t = true[1] + width * (u := np.linspace(-3, 3, rng.integers(10, 200)))
        y, units = peak(t, *true) + a * rng.normal(0, 0.01, t.size), np.array([a, width, width])
        popt, pcov = curve_fit(peak, t, y, true + units * rng.uniform(-0.3, 0.3, 3))
        known = scipy.optimize.curve_fit(peak, u, y / a, [1, 0.1, 1], ftol=1e-15, xtol=1e-15)
        close((popt - true) / units + [1, 0, 1], known[0], 1e-6)
        close(np.diag(pcov) / units**2 / np.diag(known[1]), 1, 1e-3)


def swallowing(t, a, k, c):
    try:
        fall = np.exp(-k * t)
    except Exception:
        fall = 0 * t
    return a * fall + c


@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, k, c: decay(t, a, k, c) if k > 0 else 0 * t + a + c,
        lambda t, a, k, c: [a * math.exp(-k * s) + c for s in t],
        lambda t, a, k, c: scipy.integrate.odeint(lambda y, t: k * (c - y), a + c, t)[:, 0],
        lambda t, a, k, c: in_numpy(t, a, k, c).astype("f4"),
        functools.wraps(in_numpy)(lambda *all: in_numpy(*all)),
        swallowing,
    ],
    ids=["a branch", "a list", "an ODE", "noise", "wrapped", "a caught error"],
)
def test_models_that_jax_cannot_trace(model):
    (popt, pcov), known = curve_fit(model, T, Y), scipy.optimize.curve_fit(in_numpy, T, Y)
    close(popt, known[0], 1e-4)
    close(np.diag(pcov) / np.diag(known[1]), 1, 1e-2)


def test_differences_stay_within_the_bounds():
    def root(t, a, k, c):
        return in_numpy(t, a, k, 0.5 + math.sqrt(c) ** 2)

    popt = curve_fit(root, T, Y, bounds=(0, np.inf))[0]
    known = scipy.optimize.curve_fit(lambda t, a, k: in_numpy(t, a, k, 0.5), T, Y, ftol=1e-14)[0]
    close(popt, np.r_[known, 0], 1e-6)


def power(t, a, k, c):
    return a * np.power(t, k) + c


def positive(t, a, tau, c):
    assert tau > 0
    return in_numpy(t, a, 1 / tau, c)


WIDE = np.logspace(0, 7, 20)
peak = lambda t, a, m, w: a * np.exp(-(((t - m) / w) ** 2))
EDGES = {
    "the first step spans a peak": (peak, 1e-7 * (T - 2), [2, 2e-8, 7e-8], [1, 0, 1e-7], {}),
    "a jump at the start": (power, T, [2, 0.5, 0.4], [1, 0, 0], {}),
    "weights over many decades": (power, WIDE, [3, 2, 5], [1, 2, 1], {"sigma": 5 + 3 * WIDE**2}),
    "no effect at first": (
        lambda t, a, k, c: in_numpy(t, a, math.sqrt(k), c),
        T,
        [2, 0.04, 1],
        [0, 0.04, 1],
        {},
    ),
    "a penalty": (
        lambda t, *p: in_numpy(t, *p) if p[2] >= 0 else 0 * t + 1e10,
        T,
        [2, 1, 0.3],
        [1, 2, 0],
        {},
    ),
    "an offset to huge values": (in_numpy, T, [2e18, 1, 1e18], [1e18, 2, 0], {}),
    "an infinite slope on the bound": (
        lambda t, d, c: np.sqrt(d * t) + c,
        T,
        [2, 0.3],
        [0, 1],
        {"bounds": (0, np.inf)},
    ),
    "no value on the bound": (positive, T, [2, 0.2, 1], [1, 5, 0.5], {"bounds": (0, 9)}),
}


@pytest.mark.parametrize("case", EDGES)
def test_differences_at_the_edges_of_a_model(case):
    model, t, true, p0, options = EDGES[case]
    y = model(t, *true) * (1 + 1e-3 * np.sin(np.arange(20) ** 2))
    popt, pcov = curve_fit(model, t, y, p0, **options)
    known = scipy.optimize.curve_fit(model, t, y, true, ftol=1e-14, xtol=1e-14, **options)
    errors = np.sqrt(np.diag(known[1]))
    close(((popt - known[0]) / errors, np.sqrt(np.diag(pcov)) / errors), (0, 1), 1e-2)


def test_a_wrong_jacobian_is_no_success():
    with pytest.raises(RuntimeError, match="Check any jac"):
        curve_fit(in_numpy, T, Y, jac=lambda *all: -its_jacobian(*all))


def test_the_factors_of_full_output_are_those_of_the_jacobian():
    popt, _, info, *_ = curve_fit(in_numpy, T, Y, full_output=True)
    J, R = its_jacobian(T, *popt)[:, info["ipvt"]], np.triu(info["fjac"].T[:3])
    close((R.T @ R, info["fvec"]), (J.T @ J, in_numpy(T, *popt) - Y), 1e-8)


@pytest.mark.exhaustive
def test_xdata_reaches_the_model_as_it_was_given():
    import pandas

    known = scipy.optimize.curve_fit(in_numpy, T, Y, ftol=1e-14)[0]
    table = pandas.DataFrame({"t": T, "name": "x"})
    for xdata in (table, table[["t"]]):
        close(curve_fit(lambda d, a, k, c: in_numpy(d["t"], a, k, c), xdata, Y)[0], known, 1e-6)
    spread = curve_fit(lambda t, a: a * t / t.std(), table["t"], T)[0]
    close(spread, T.std(ddof=1), 1e-9)
    means = curve_fit(lambda i, a, b: jnp.stack([a, b])[i], jnp.arange(20) % 2, Y)[0]
    close(means, Y.reshape(10, 2).mean(0), 1e-9)


@pytest.mark.exhaustive
def test_a_callback_in_the_model_of_many_points():
    @jax.custom_jvp
    def exp(u):
        return jax.pure_callback(np.exp, u, u, vmap_method="expand_dims")

    exp.defjvp(lambda u, du: (value := exp(u[0]), value * du[0]))
    t = np.linspace(0, 4, 20_000)
    with enable_x64(False):
        popt = curve_fit(lambda t, a, k: a * exp(-k * t), t, 2 * np.exp(-0.7 * t))[0]
    close(popt, np.array([2, 0.7]), 1e-9)


def significant(values, digits):
    return np.array([float(f"{value:.{digits - 1}e}") for value in values])


FEW_DIGITS = {
    "significant": lambda t, a, k, digits: significant(in_numpy(t, a, k, 0), digits),
    "decimals": lambda t, a, k, digits: np.round(in_numpy(t, a, k, 0), digits),
    "a factor": lambda t, a, k, digits: a * np.round(np.exp(-k * t), digits),
}


@pytest.mark.parametrize("kind", FEW_DIGITS)
def test_a_model_with_few_digits(kind):
    exact = lambda t, a, k: in_numpy(t, a, k, 0)
    popt = curve_fit(lambda *all: FEW_DIGITS[kind](*all, 5), T, exact(T, 2, 1.3), (1, 0.5))[0]
    close(popt, np.array([2, 1.3]), 1e-4)
    rng = np.random.default_rng(0)
    for digits in (3, 4, 5, 7):
        true = np.array([2, 1.3]) * 10 ** rng.uniform([0, -6], [2, 6])
        t, p0 = 1.3 * T / true[1], true * 10 ** rng.uniform(-0.5, 0.5, 2)
        y = exact(t, *true) + true[0] * rng.normal(0, 0.01, t.size)
        popt, pcov = curve_fit(lambda *all: FEW_DIGITS[kind](*all, digits), t, y, p0)  # noqa: B023
        known, errors = (both := scipy.optimize.curve_fit(exact, t, y, true))[0], both[1].diagonal()
        assert np.all(np.abs(popt - known) < 0.3 * errors**0.5 + 10.0 ** (1 - digits) * true)
        close(pcov.diagonal() / errors, 1, 0.2)


def test_rounding_in_jax_and_a_model_that_only_returns_its_array():
    rounded = lambda t, a, k: jnp.round(decay(t, a, k, 0), 5)
    close(curve_fit(rounded, T, in_numpy(T, 2, 1.3, 0), (1, 0.5))[0], np.array([2, 1.3]), 1e-4)
    close(curve_fit(lambda t, a, b: jnp.asarray(a * t + b), T, Y)[0], np.polyfit(T, Y, 1), 1e-9)


@pytest.mark.parametrize("option", [{"diff_step": 1e-3}, {"epsfcn": 1e-6}])
def test_the_first_difference_is_as_long_as_asked(option):
    seen = []
    curve_fit(lambda t, a, b: seen.append(a) or float(a) * t + b, T, Y, (5, 1), **option)
    close(abs(next(a for a in seen if isinstance(a, float) and a != 5) - 5), 5e-3, 1e-9)


@pytest.mark.parametrize("model", sample([in_numpy, decay], in_numpy))
def test_scipys_callback(model):
    seen, points = [], []
    watch = lambda intermediate_result: seen.append(intermediate_result)
    popt = curve_fit(model, T, Y, method="trf", callback=watch)[0]
    r = in_numpy(T, *popt) - Y
    close((seen[-1].x, seen[-1].fun, seen[-1].cost), (popt, r, r @ r / 2), 1e-12)
    assert [now.nit for now in seen] == [*range(1, len(seen) + 1)]

    def stop(x):
        points.append(x)
        raise StopIteration

    with pytest.raises(RuntimeError, match="StopIteration"):
        curve_fit(model, T, Y, method="trf", callback=stop)
    close(points, [seen[0].x], 0)


def test_a_model_in_jax_gets_the_series_that_was_given():
    import pandas

    t = pandas.Series(T, index=range(19, -1, -1))
    model = lambda t, a, b: a * jnp.asarray((t - t[0]) / t.std()) + b
    close(curve_fit(model, t, Y)[0], scipy.optimize.curve_fit(model, t, Y)[0], 1e-6)


def test_gaps_in_a_table_count_only_where_the_model_reads_them():
    import pandas

    table, known = pandas.DataFrame({"t": T, "gaps": GAPS}), np.polyfit(T, Y, 1)
    line = lambda table, a, b: a * table["t"] + b
    close(curve_fit(line, table, Y)[0], known, 1e-9)
    kept = np.polyfit(T[GAPS == Y], Y[GAPS == Y], 1)
    close(curve_fit(line, table, GAPS, nan_policy="omit")[0], kept, 1e-9)
    with pytest.raises(ValueError, match="NaNs that the model reads, but it returns 3"):
        curve_fit(lambda table, a: a * table["gaps"], table, Y)

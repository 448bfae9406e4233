"""Data and options as people hold and spell them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxqn
from jaxqn._core.data import as_datum
from tests.common import close, enable_x64

T = np.arange(6.0)
MASKED = np.ma.array([1, 3, 5, 999, 9, 11.0], mask=[0, 0, 0, 1, 0, 0])


def test_curve_fit_leaves_masked_points_out():
    line = lambda t, a, b: a * t + b
    close(jaxqn.compat.curve_fit(line, T, MASKED, sigma=1 + T)[0], np.r_[2, 1], 1e-8)
    close(jaxqn.compat.curve_fit(line, MASKED, T)[0], np.r_[0.5, -0.5], 1e-8)


def test_a_mask_is_refused_elsewhere():
    with pytest.raises(ValueError, match="holds a masked array"):
        jaxqn.least_squares(lambda c, y: c - y, 0.0, (MASKED,))


def test_wide_integers_are_right_or_refused():
    with enable_x64(False):
        with pytest.raises(ValueError, match="overflow JAX's int32"):
            jaxqn.least_squares(lambda c, y: c - y, 0.0, (np.array([3 * 10**9]),))
        fit = jaxqn.least_squares(
            lambda p: p["K"] - 1e9, {"K": 5 * 10**9}, bounds=(np.int64(3 * 10**9), None)
        )
        close(fit.x["K"], 3e9, 1e-6)


def test_pandas_objects_count_as_their_values():
    series, squares = pd.Series([1.0, 2.0], index=["a", "b"]), lambda x, c: jnp.sum((x - c) ** 2)
    close(jaxqn.minimize(squares, 0 * series, (series,)).x, series.values, 1e-8)
    nested = jaxqn.minimize(lambda p: squares(p["w"], 3), {"w": series})
    close(nested.x["w"], np.r_[3, 3], 1e-8)
    starts = pd.DataFrame({"a": [0.0, 1, 2], "b": [5.0, 6, 7]})
    close(jaxqn.multistart(squares, starts, (3.0,)).best.x, np.r_[3, 3], 1e-8)


def test_a_dict_may_leave_keys_out_but_not_invent_them():
    fun, start = lambda p: (p["a"] + 1) ** 2 + (p["b"] + 1) ** 2, {"a": 2.0, "b": 2.0}
    close(jaxqn.minimize(fun, start, fixed={"b": True}).x, {"a": -1, "b": 2}, 1e-8)
    close(jaxqn.minimize(fun, start, bounds=({"a": 0}, None)).x, {"a": 0, "b": -1}, 1e-8)
    for options in ({"fixed": {"c": True}}, {"bounds": ({"c": 0}, None)}):
        with pytest.raises(ValueError, match="no key 'c'"):
            jaxqn.minimize(fun, start, **options)


def test_scipys_spellings_and_numpys_integers_are_taken():
    for method in ("trf", "LM"):
        fit = jaxqn.least_squares(
            lambda c: c - T, 0.0, loss="Huber", method=method, history=np.int64(5)
        )
        assert np.isclose(fit.x, 2.5) and len(fit.history.fun) == 5
    close(jaxqn.map(lambda a: 2 * a, T, workers=np.int64(2)), 2 * T, 0)


UNIX = 1.7e9 + 15 * np.arange(50.0)


@pytest.mark.parametrize(
    "times",
    [
        UNIX,
        np.random.default_rng(0).permutation(UNIX),
        1.7e9 + T / 1e3,
        2459000.5 + T / 24,
        np.c_[UNIX**0, UNIX],
        np.stack([[UNIX] * 3] * 2),
        np.r_[UNIX, np.nan],
        pd.Series(UNIX),
    ],
)
def test_times_that_float32_would_spoil_are_refused(times):
    with enable_x64(False), pytest.raises(ValueError, match="Subtract their offset"):
        jaxqn.least_squares(lambda a, t: a * jnp.subtract(t, 1.7e9), 0.0, (times,))


def test_other_large_numbers_and_unused_columns_are_taken():
    rng = np.random.default_rng(0)
    harmless = [1e9 * rng.normal(size=10**5), 1.7e9 + 86400 * T, 1e4 + rng.normal(size=99)]
    harmless += [np.linspace(0, 1e6, 10**6), np.vander(2000 + T, 4), np.full(3, 1e9 + 0.1)]
    with enable_x64(False):
        assert all(as_datum(array, "args") is array for array in harmless)
        table = pd.DataFrame({"time": UNIX[:6], "y": T})
        close(jaxqn.least_squares(lambda c, d: jnp.subtract(c, d["y"]), 0.0, table).x, 2.5, 1e-6)


def test_a_series_is_matched_to_x0_by_label():
    fun, x0 = lambda x: jnp.sum((x - 5) ** 2) / 2, pd.Series({"a": 0, "b": 0, "c": 0})
    upper = pd.Series({"c": 3.0, "a": 1.0})
    close(jaxqn.minimize(fun, x0, bounds=(None, upper)).x, np.r_[1, 5, 3], 1e-8)
    by_key = jaxqn.minimize(lambda p: fun(p["a"]) + fun(p["c"]), {"a": 0, "c": 0}, l1=upper).x
    close(by_key, {"a": 4, "c": 2}, 1e-8)
    with pytest.raises(ValueError, match=r"labels \['c', 'd'\] must be .* among x0's"):
        jaxqn.minimize(fun, x0, l1=upper.rename({"a": "d"}))


@pytest.mark.exhaustive
def test_so_is_every_other_option_in_every_call():
    fun, x0 = lambda x: jnp.sum((x - 5) ** 2) / 2, pd.Series({"a": 0.0, "b": 0.0})
    upper, held = pd.Series({"b": 3.0, "a": 1.0}), pd.Series({"b": True})
    starts = pd.DataFrame([x0, x0 - 1])
    close(jaxqn.multistart(fun, starts, bounds=(None, upper)).best.x, np.r_[1, 3], 1e-8)
    close(jax.jit(lambda: jaxqn.minimize(fun, x0, fixed=held).x)(), np.r_[5, 0], 1e-8)
    close(jaxqn.root(lambda x: x - 2, x0, bounds=(None, upper)).x[0], 1, 1e-8)
    close(jaxqn.init(fun, x0, max_step=upper).max_step, np.r_[1, 3], 0)
    result = jaxqn.minimize(fun, x0, hess_inv0=upper, max_iter=0)
    close(result.hess_inv(), np.diag([1, 3]), 1e-12)

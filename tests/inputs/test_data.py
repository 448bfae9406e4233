"""Data and options as people hold and spell them."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxqn
from tests.common import close, enable_x64

T = np.arange(6.0)
MASKED = np.ma.array([1, 3, 5, 999, 9, 11.0], mask=[0, 0, 0, 1, 0, 0])


def test_curve_fit_leaves_masked_points_out():
    line = lambda t, a, b: a * t + b
    close(jaxqn.compat.curve_fit(line, T, MASKED, sigma=1 + T)[0], np.r_[2, 1], 1e-8)
    close(jaxqn.compat.curve_fit(line, MASKED, T)[0], np.r_[0.5, -0.5], 1e-8)


def test_a_mask_is_refused_elsewhere():
    with pytest.raises(ValueError, match="args holds a masked array"):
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

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.common import close, sample

T = np.linspace(0, 5, 20)
CAPS = {"size": 2.0, "rate": 0.1}


def residuals(p):
    return p["size"] * jnp.exp(-p["rate"] * T) - 30 * np.exp(-2 * T)


@pytest.mark.parametrize("bounds", [None, (0, 50)])
@pytest.mark.parametrize("method", sample(["fit", "auto", "lbfgs", "mmsr1"], "fit", "auto"))
def test_no_evaluation_is_further_from_the_last_iterate(method, bounds):
    here, moves = {"size": 1.0, "rate": 1.0}, []
    note = lambda p: moves.append([abs(p[name] - here[name]) / CAPS[name] for name in CAPS])

    def watched(p):
        jax.debug.callback(note, jax.lax.stop_gradient(p), ordered=True)
        return residuals(p)

    options = {"max_step": CAPS, "bounds": bounds, "callback": lambda now: here.update(now.x)}
    if method == "fit":
        result = jaxqn.least_squares(watched, dict(here), **options)
    else:
        fun = lambda p: jnp.sum(watched(p) ** 2)
        result = jaxqn.minimize(fun, dict(here), method=method, **options)
    assert result.success and result.nit >= 15 and 0.99 < np.max(moves) < 1 + 1e-9
    close(result.x, {"size": 30, "rate": 2}, 1e-6)


def test_it_may_be_traced_and_partial_and_outlasts_a_resume():
    fun, start = lambda p: (p["a"] - 10) ** 2 + (p["b"] - 10) ** 2, {"a": 0.0, "b": 0.0}
    solve = lambda cap: jaxqn.minimize(fun, start, max_step={"a": cap}, max_iter=1)
    close(jax.vmap(solve)(jnp.array([0.1, 0.5])).x["a"], np.r_[0.1, 0.5], 1e-12)
    assert jaxqn.resume(fun, solve(0.1).state, max_iter=2).x["a"] <= 0.3 + 1e-12


@pytest.mark.parametrize("options", sample([{}, {"check": False}, {"xtol": 1e-4}], {}))
@pytest.mark.parametrize("fit", [False, True])
def test_a_step_that_it_cuts_short_is_no_sign_of_a_minimum(fit, options):
    """The caps are from a tenth of x's rounding upwards, and no solve can reach its answer."""
    rng = np.random.default_rng(0)
    size, roundings, way = 10 ** rng.uniform([0, -1, 0], [7, 4, 5], (200, 3)).T
    solver = jaxqn.least_squares if fit else jaxqn.minimize

    def solve(size, cap, way):
        start = size * jnp.array([1, 0], size.dtype)
        fun = lambda x: x - start * (1 + way)
        objective = fun if fit else lambda x: jnp.sum(fun(x) ** 2)
        return solver(objective, start, max_step=cap, max_iter=100, **options)

    found = jax.jit(jax.vmap(solve))(*np.float32([size, 1.2e-7 * roundings * size, way]))
    assert not np.any(found.success)


def test_the_message_names_one_that_rounding_swallows():
    start = jnp.array([1e7, 0], jnp.float32)
    found = jaxqn.minimize(lambda x: jnp.sum((x - 2 * start) ** 2), start, max_step=0.1)
    assert not found.success and "max_step" in found.message


@pytest.mark.parametrize("cap", [0, -1.0, np.nan, np.ones(3), "far"])
def test_a_bad_one_is_refused(cap):
    with pytest.raises(ValueError, match="max_step must be"):
        jaxqn.minimize(lambda x: x @ x, jnp.ones(2), max_step=cap)

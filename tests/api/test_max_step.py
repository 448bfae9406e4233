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


@pytest.mark.parametrize("cap", [0, -1.0, np.nan, np.ones(3), "far"])
def test_a_bad_one_is_refused(cap):
    with pytest.raises(ValueError, match="max_step must be"):
        jaxqn.minimize(lambda x: x @ x, jnp.ones(2), max_step=cap)

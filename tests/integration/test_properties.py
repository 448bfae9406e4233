"""What holds for any objective, however spoilt. JAXQN_EXAMPLES=1500 makes a long campaign."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxqn
from jaxqn import Status
from tests.common import METHODS, close

N = 4
LONG = "JAXQN_EXAMPLES" in os.environ
seeded = settings(
    max_examples=int(os.environ.get("JAXQN_EXAMPLES", 60)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],  # no test here is timed
)

# CI gives each method one dtype. The long campaign gives it both.
DTYPES = ["float32", "float64"]
SOLVERS = [
    pytest.param(method, dtype, i % 3 == 2, marks=() if i < 3 else pytest.mark.exhaustive)
    for i, method in enumerate(["auto", *METHODS])
    for dtype in (DTYPES if LONG or method == "auto" else [DTYPES[i % 2]])
]


def objective(x, p):
    r = p["mixing"] @ (x - p["centre"])
    smooth = r @ r + p["quartic"] * jnp.sum(r**4) + p["waves"] * jnp.sum(jnp.sin(3 * x))
    noise = p["noise"] * jax.lax.stop_gradient(jnp.sin(1e5 * x.sum()))
    spoilt = smooth + noise + p["kink"] * jnp.abs(x[0] - x[1])
    return p["scale"] * (spoilt + p["offset"]) * jnp.where(x[0] > p["wall"], jnp.nan, 1)


@st.composite
def problems(draw, spoilt=True):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    maybe = lambda *values: draw(st.sampled_from([0.0, *values]))
    spoil = lambda *values: maybe(*values) if spoilt else 0.0
    rotation = np.linalg.qr(rng.normal(size=(N, N)))[0]
    p = {
        "mixing": np.geomspace(1, draw(st.sampled_from([1, 5, 30])), N)[:, None] * rotation,
        "centre": rng.normal(size=N) * maybe(1.0),
        "quartic": maybe(0.1),
        "scale": 10.0 ** draw(st.integers(-10, 10)),
        "offset": maybe(1, -100),
        "waves": spoil(2),
        "noise": spoil(0, 1e-8, 1e-2),
        "kink": spoil(0, 3),
        "wall": spoil(-0.5, 1) or np.inf,
    }
    return rng.normal(size=N) * 10.0 ** draw(st.integers(-2, 3)), p


def cast(problem, dtype):
    return jax.tree.map(lambda a: np.asarray(a, dtype), problem)


@pytest.mark.parametrize(("method", "dtype_", "bounded"), SOLVERS)
@pytest.mark.one_quick_case
def test_a_solve_keeps_its_promises(method, dtype_, bounded):
    seen, eps = [], np.finfo(dtype_).eps

    def watched(x, p):
        f, g = jax.value_and_grad(objective)(x, p)
        jax.debug.callback(lambda *row: seen.append(jax.tree.map(np.asarray, row)), x, f, g)
        return f, g

    @seeded
    @given(problems(), st.integers(1, 120), st.integers(0, 60))
    def check(problem, max_evals, max_iter):
        x0, p = cast(problem, dtype_)
        seen.clear()
        options = {
            "max_evals": max_evals,
            "max_iter": max_iter,
            "bounds": (-1, 2) if bounded else None,
        }
        result = jaxqn.minimize(watched, x0, p, method=method, has_grad=True, **options)
        x, f, g = jax.device_get((result.x, result.fun, result.grad))
        jax.effects_barrier()
        assert int(result.status) != Status.RUNNING
        assert len(seen) == int(result.nfev) <= max_evals
        assert int(result.nit) <= max_iter
        assert not bounded or all(((at >= -1) & (at <= 2)).all() for at, _, _ in seen)
        same = functools.partial(np.array_equal, equal_nan=True)
        assert any(same(x, at) and same(f, value) and same(g, grad) for at, value, grad in seen)
        start = seen[0][1]
        assert (int(result.status) == Status.NON_FINITE) == np.isnan(start)
        assert np.isnan(start) or f <= start + 100 * eps * abs(start)

    check()


@pytest.mark.parametrize("dtype_", DTYPES)
@pytest.mark.one_quick_case
def test_eager_jitted_and_vmapped_solves_agree_and_find_the_minimum(dtype_):
    eager = lambda x0, p: jaxqn.minimize(objective, x0, p)
    jitted, vmapped = jax.jit(eager), jax.jit(jax.vmap(eager))

    @seeded
    @given(problems(spoilt=False))
    def check(problem):
        x0, p = cast(problem, dtype_)
        twice = jax.tree.map(lambda a: np.stack([a, a]), (x0, p))
        for result in (eager(x0, p), jitted(x0, p), vmapped(*twice)):
            assert np.all(result.success)
            close(np.reshape(result.x, (-1, N))[0], p["centre"], 10 * np.finfo(dtype_).eps ** 0.5)

    check()

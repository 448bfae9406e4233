"""Fits in more than 1,000 variables, with and without their pattern, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import jaxqn
from tests.common import close, sample

N = 1200

pytestmark = pytest.mark.parametrize("sparsity", [False, None])


def test_a_stiff_chain_in_any_units(dtype, sparsity):
    rng = np.random.default_rng(0)
    y, units = rng.normal(size=N), jnp.asarray(10 ** rng.uniform(-3, 3, N), dtype)
    residuals = lambda x: (x / units - y.astype(dtype), 10 * jnp.diff(x / units))
    result = jaxqn.least_squares(residuals, units, sparsity=sparsity)
    D = 10 * (scipy.sparse.eye(N - 1, N, 1) - scipy.sparse.eye(N - 1, N))
    exact = scipy.sparse.linalg.spsolve((scipy.sparse.eye(N) + D.T @ D).tocsc(), y)
    assert result.success
    assert ("conjugate gradients" if sparsity is False else "a band") in str(result)
    close(result.x / units, exact, 10 * np.finfo(dtype).eps ** 0.5)


CASES = {"bounds": {"bounds": (0.5, 2.5)}, "huber": {"loss": "huber", "f_scale": 0.05}}


@pytest.mark.parametrize("case", sample([*CASES], "bounds"))
def test_many_decays_at_once(case, sparsity):
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 15)
    model = lambda p: p[..., :1] * jnp.exp(-p[..., 1:] * t)
    y = np.array(model(rng.uniform(0.4, 3, (N // 2, 2)))) + 0.02 * rng.standard_t(4, (N // 2, 15))
    result = jaxqn.least_squares(
        lambda p: model(p) - y, jnp.ones((N // 2, 2)), sparsity=sparsity, **CASES[case]
    )
    assert result.success
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    for k in range(0, N // 2, 40):
        one = lambda p, k=k: p[0] * np.exp(-p[1] * t) - y[k]
        close(
            result.x[k], scipy.optimize.least_squares(one, [1, 1], **tight, **CASES[case]).x, 1e-6
        )


def test_no_matrix_is_formed(sparsity):
    n = 20_000
    fit = lambda x: jaxqn.least_squares(lambda x: (x**3 - 2, jnp.diff(x)), x, sparsity=sparsity).x
    compiled = jax.jit(fit).lower(jnp.ones(n)).compile()
    assert (
        compiled.memory_analysis().temp_size_in_bytes < (200 if sparsity is False else 400) * 8 * n
    )
    close(compiled(jnp.ones(n)), 2 ** (1 / 3), 1e-12)

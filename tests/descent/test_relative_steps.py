"""The default method measures its steps against the sizes of the variables."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks.problems import families


def test_a_far_minimum_is_approached_by_doubling_and_ftol_does_not_end_that():
    seen, far = [], 1e12
    fun = lambda x: jnp.sqrt(far**2 + jnp.sum((x - far) ** 2))
    found = jaxqn.minimize(fun, np.ones(2), ftol=1e-9, callback=lambda r: seen.append(r.x))
    sizes = np.array(seen)[:30, 0]
    assert found.success and np.allclose(found.x, far, rtol=1e-3)
    assert np.all(sizes[1:] <= 2 * sizes[:-1] * (1 + 1e-12))


def test_a_factorisation_from_ones_stays_balanced():
    model, t, *_ = families.FAMILIES["factorisation"]
    y = np.float32(families.draw("factorisation", 200).y)
    solve = lambda y: jaxqn.minimize(
        lambda p: jnp.sum((model(p, t, jnp) - y) ** 2), np.ones(18, "f")
    )
    found = jax.vmap(solve)(y)
    least = np.sum(np.linalg.svd(y.reshape(-1, 5, 4), compute_uv=False)[:, 2:] ** 2, axis=1)
    right = found.fun <= least * 1.01 + 1e-8 * np.sum(y**2, axis=1)
    assert right[found.success].all() and found.success.sum() >= 190

"""Factors of KKT matrices, against NumPy's dense algebra."""

import jax
import numpy as np
import pytest
import scipy.sparse

from jaxqn._sparse import ldl


def kkt(rng, shape):
    """With an indefinite W, and most of its diagonal 0, so that no order would do unpivoted."""
    side = {"grid": 60}.get(shape, 0)
    n, offsets = (side**2, [0, 1, side]) if side else (120, [0, 1, 2, 5])
    A = scipy.sparse.diags_array([rng.normal(size=n - k) for k in offsets], offsets=offsets)
    A = scipy.sparse.csr_array(A)[::2]
    if shape == "arrow":
        A = scipy.sparse.vstack([A, rng.normal(size=(2, n))])
    W = scipy.sparse.diags_array(rng.normal(size=n - 1), offsets=-1)
    below = scipy.sparse.coo_array(scipy.sparse.block_array([[W, 0 * A.T], [A, None]]))
    below.eliminate_zeros()
    diagonal = np.r_[rng.normal(size=n) * (rng.random(n) < 0.3), np.zeros(A.shape[0])]
    return diagonal, below, np.repeat([1.0, -1], [n, A.shape[0]])


@pytest.mark.parametrize(
    ("shape", "name"),
    [("band", "a band"), ("arrow", "a band and 2 dense rows")]
    + [pytest.param("grid", "a sparse factor", marks=pytest.mark.exhaustive)],
)
def test_solves_and_inertia(shape, name):
    @jax.jit
    def solve(diagonal, below, b):
        factor = plan.factor(diagonal, below, jax.numpy.array(signs))
        return factor.solve(b), factor.surplus

    _, below, signs = kkt(np.random.default_rng(0), shape)
    plan = ldl.cheapest(np.sum(signs > 0), signs.size, *below.coords)
    assert plan.name == name
    for seed in range(1 if shape == "grid" else 100):
        diagonal, below, _ = kkt(rng := np.random.default_rng(seed), shape)
        K, b = (below + below.T).toarray() + np.diag(diagonal), rng.normal(size=(signs.size, 2))
        z, surplus = solve(diagonal, below.data, b)
        assert np.abs(K @ z - b).max() <= (1e-5 if shape == "grid" else 1e-8) * np.abs(z).max()
        values = np.linalg.eigvalsh(K)
        assert np.sum(values < -1e-6) <= surplus + np.sum(signs < 0) <= np.sum(values < 1e-6)

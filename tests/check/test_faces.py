"""The search for negative curvature in a cone, against eigenvectors on all of its faces."""

import jax
import numpy as np

from benchmarks.audits import constrained as audits
from jaxqn._check.faces import negative_direction


def test_a_direction_is_found_if_and_only_if_there_is_one(dtype):
    search, rng, saddles = jax.jit(negative_direction), np.random.default_rng(0), 0
    for _ in range(200):
        Q, A, _ = audits.corner(rng, 4, dtype, rows=5)
        Q = Q + 1e-3 * np.eye(4)  # so that no least curvature is exactly 0
        walls = A / np.maximum(np.linalg.norm(A, axis=1, keepdims=True), 1)
        v, found = map(np.asarray, search(Q.astype(dtype), walls.astype(dtype)))
        assert found == audits.Corner(Q, A, -np.ones(4)).is_saddle()
        assert not found or (v @ Q @ v < 0 and np.all(walls @ v > -1e-4 * np.abs(v).max()))
        saddles += found
    assert 20 < saddles < 180

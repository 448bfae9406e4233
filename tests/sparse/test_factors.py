"""Colours, stored entries and factors, against dense NumPy on random patterns."""

import contextlib

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from jaxqn._core.engine import on_numpy, xp
from jaxqn._sparse import Coloured, Structure


def blocks(rng, square):
    sizes = rng.integers(1, 5, 40)
    return scipy.linalg.block_diag(*(rng.normal(size=(k + (not square) * 2, k)) for k in sizes))


def band(rng, square):
    return np.triu(np.tril(rng.normal(size=(130 + 3 * (not square), 130)), 2), -3)


def bordered(interior):
    def matrix(rng, square):
        A = interior(rng, square)
        A[:, :3] = rng.normal(size=(len(A), 3)) * (rng.random((len(A), 3)) < 0.7)
        return A

    return matrix


def scattered(rng, square):
    return (rng.random((260, 260)) < 0.012) * rng.normal(size=(260, 260)) + np.eye(260)


def with_dense_row(rng, square):
    A = band(rng, square)
    A[7] = rng.normal(size=130)
    return A


PLANS = {
    "independent blocks": blocks,
    "a band": band,
    "independent blocks and 3 shared variables": bordered(blocks),
    "a band and 3 shared variables": bordered(band),
    "a sparse factor": scattered,
}


def stored(A, square):
    structure = Structure.of(scipy.sparse.csr_array(A != 0), np.arange(len(A)), True, square)
    return Coloured.of(structure, lambda V: V @ A.T, lambda U: U @ A, xp.ones(A.shape[1], A.dtype))


def draws(matrix, square, count):
    for seed in range(count):
        A = matrix(rng := np.random.default_rng(seed), square)
        yield rng.permutation(rng.permutation(A), axis=1), rng


def on(engine, compute):
    with on_numpy(float) if engine == "numpy" else contextlib.nullcontext():
        return (compute if engine == "numpy" else jax.jit(compute))()


@pytest.mark.parametrize(("engine", "count"), [("numpy", 30), ("jit", 1)])
@pytest.mark.parametrize("plan", [*PLANS, "dense row"])
def test_the_damped_normal_equations(plan, engine, count):
    for A, rng in draws(PLANS.get(plan, with_dense_row), False, count):
        damping, b = rng.uniform(1e-3, 1, A.shape[1]), rng.normal(size=(A.shape[1], 2))

        def compute(A=A, damping=damping, b=b):
            J = stored(A, False)
            assert J.structure.plan.name == plan or (plan == "dense row" and len(J.dense) == 1)
            products = J.times(b[:, 0]), J.combination(xp.asarray(A[:, 0])), J.column_norms()
            return J.normal(xp.asarray(damping))(xp.asarray(b)), J.triangular_factor(), *products

        z, R, *products = on(engine, compute)
        np.testing.assert_allclose(A.T @ (A @ z) + damping[:, None] * z, b, atol=1e-8)
        np.testing.assert_allclose(R.T @ R, A.T @ A, atol=1e-11)
        expected = A @ b[:, 0], A[:, 0] @ A, np.linalg.norm(A, axis=0)
        np.testing.assert_allclose(np.concatenate(products), np.concatenate(expected), atol=1e-12)


@pytest.mark.parametrize(("engine", "count"), [("numpy", 30), ("jit", 1)])
@pytest.mark.parametrize("matrix", [blocks, band, scattered, with_dense_row])
def test_a_square_solve_is_backward_stable(matrix, engine, count):
    for A, rng in draws(matrix, True, count):
        b = rng.normal(size=len(A))
        for k, M in enumerate([A] if engine == "numpy" else [A, A.T]):
            z = on(engine, lambda A=A, b=b, k=k: stored(A, True).inverse()[k](xp.asarray(b)))
            assert np.abs(M @ z - b).max() <= 1e-13 * np.abs(z).max()

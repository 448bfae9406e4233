"""What a specialist would write, knowing the structure: the peers of `speed.structure`."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from jaxqn._sparse.pattern import Pattern


def factor(A, pivot=0.0):
    """SuperLU's quickest settings for a pattern that is symmetric."""
    settings = {"panel_size": 4, "relax": 1, "options": {"SymmetricMode": True}}
    return scipy.sparse.linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", pivot, **settings)


def sparse_jacobian(residuals, sparsity):
    """(x, *args) ↦ J, by a compiled product for each colour."""
    (m, n), rows = sparsity.shape, sparsity.tocoo().row
    colours = Pattern(sparsity.astype(bool), np.arange(m), False, False).colours
    seeds = jnp.asarray(np.eye(colours.max() + 1)[:, colours])
    places = jnp.asarray(colours[sparsity.indices] * m + rows)

    @jax.jit
    def values(seeds, places, x, *args):
        push = jax.linearize(lambda x: residuals(x, *args), x)[1]
        return jax.vmap(push)(seeds).ravel()[places]

    matrix = lambda data: scipy.sparse.csr_array((data, sparsity.indices, sparsity.indptr), (m, n))
    return lambda *inputs: matrix(np.asarray(values(seeds, places, *inputs)))


def levenberg_marquardt(value, linearize, x, goal, damping, most=300):
    """(seconds, f) when f reaches the goal. `linearize(x, r)` gives λ ↦ (step, predicted gain)."""
    began, r, step, growth = time.perf_counter(), np.asarray(value(x)), None, 4
    for _ in range(most):
        step = step or linearize(x, r)
        s, predicted = step(damping)
        trial = np.asarray(value(x + s))
        if (quality := (r @ r - trial @ trial) / 2 / predicted) > 0:  # Nielsen's rule
            x, r, step, growth = x + s, trial, None, 4
            damping *= max(0.1, 1 - (2 * quality - 1) ** 3)
        else:
            damping, growth = growth * damping, 2 * growth
        if r @ r / 2 <= goal:
            break
    return time.perf_counter() - began, r @ r / 2


def by_sparse_factor(jacobian):
    def linearize(x, r):
        J = jacobian(x)
        A, g = J.T @ J, J.T @ r

        def step(damping):
            D = damping * A.diagonal()
            s = -factor(A + scipy.sparse.diags_array(D)).solve(g)
            return s, s @ (D * s - g) / 2

        return step

    return linearize


def through_rows(jacobian):
    def linearize(x, r):
        J = np.asarray(jacobian(x))
        A = J @ J.T

        def step(damping):
            L = scipy.linalg.cho_factor(A + damping * np.eye(len(A)), check_finite=False)
            s = -scipy.linalg.cho_solve(L, r, check_finite=False) @ J
            return s, s @ (damping * s - r @ J) / 2

        return step

    return linearize


def newton(value, jacobian, x):
    """A root, and its last factor. Steps are halved until ‖r‖ falls, and end at ten digits."""
    r = np.asarray(value(x))
    for _ in range(50):
        lu = factor(jacobian(x), 0.01)
        s = -lu.solve(r)
        if np.abs(s).max() <= 1e-10 * np.abs(x).max():
            return x + s, lu
        while np.linalg.norm(trial := np.asarray(value(x + s))) > np.linalg.norm(r):
            s = s / 2
        x, r = x + s, trial
    raise RuntimeError("Newton's method did not converge.")

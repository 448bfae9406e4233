"""Equations that are too large for their Jacobian: Bratu's problem, and equilibrium layers.

Bratu's problem is on a 64 × 64 grid. SciPy's Newton-Krylov runs to each tolerance on max|r|, and
jaxqn to the same and to rounding. The layers are z = tanh(Wz + b) in 128 units, for 32 inputs b.
The time is that of the gradient of a loss in W, which must be right to 1e-12 where jaxqn has
default options, and to 1e-7 where it has a `tol`. optimistix has the quickest solver, tolerance
and linear solver that achieve this.
"""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize

import jaxqn
from benchmarks.common import harness


def bratu(u, rate):
    padded = jnp.pad(u, 1)
    neighbours = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
    return (neighbours - 4 * u) * (len(u) + 1) ** 2 + rate * jnp.exp(u)


def newton_krylov(u0, tol):
    calls, residuals = itertools.count(), jax.jit(bratu)
    counted = lambda u: (next(calls), np.array(residuals(u, 6.0)))[1]
    scipy.optimize.newton_krylov(counted, u0, f_tol=tol)
    return next(calls)


def bratu_table(side):
    u0, rows = np.zeros((side, side)), []
    for tol in (6e-6, 1e-8, 1e-10, None):
        result = jaxqn.root(bratu, u0, 6.0, tol=tol)
        largest = float(np.abs(bratu(result.x, 6.0)).max())
        assert result.success
        assert largest <= (tol or 1e-10)
        theirs = newton_krylov(u0, tol or max(largest, 2e-11))  # it cannot get much below that
        rows.append([tol or "rounding", largest, result.nfev, theirs, int(result.nfev) / theirs])
    harness.table(["Bratu, λ = 6, to", "max|r|", "jaxqn", "SciPy", "Ratio"], rows)
    result = jaxqn.root(bratu, u0, 7.5)
    print(f"At λ = 7.5: {jaxqn.Status(int(result.status)).name} after {result.nfev} evaluations\n")


def layer(z, weights):
    W, b = weights
    return jnp.tanh(W @ z + b)


def gradient(solve):
    loss = lambda W, inputs: jnp.sum(jax.vmap(lambda b: solve(0 * b, (W, b)))(inputs) ** 2)
    return jax.grad(loss)


def exact_gradient(W, inputs, points):
    """By the implicit function theorem, after Newton's steps from these points."""
    total = 0
    for b, z in zip(inputs, np.array(points), strict=True):
        for _ in range(3):
            slope = 1 - np.tanh(W @ z + b) ** 2
            A = np.eye(len(z)) - slope[:, None] * W
            z += np.linalg.solve(A, np.tanh(W @ z + b) - z)
        total += np.outer(slope * np.linalg.solve(A.T, 2 * z), z)
    return total


def with_optimistix(solver, linear):
    options = {"adjoint": optimistix.ImplicitAdjoint(linear), "throw": False}
    options["max_steps"] = 20 if isinstance(solver, optimistix.Newton) else 5000
    return lambda z, weights: optimistix.fixed_point(layer, solver, z, weights, **options).value


def peers(accuracy):
    kinds = {
        "iteration": optimistix.FixedPointIteration,
        "damped iteration": lambda *tols: optimistix.FixedPointIteration(*tols, damp=0.5),
        "Newton": optimistix.Newton,
    }
    tols, linears = (accuracy, accuracy / 10, accuracy / 100), [lineax.LU()]
    linears.append(lineax.GMRES(accuracy / 10, accuracy / 10))
    return {
        f"{name} with {type(linear).__name__}, {tol:g}": with_optimistix(kind(tol, tol), linear)
        for (name, kind), tol, linear in itertools.product(kinds.items(), tols, linears)
    }


def layer_row(radius, tol, units=128, count=32):
    rng, accuracy = np.random.default_rng(0), 1e-12 if tol is None else 10 * tol
    W, inputs = rng.normal(size=(units, units)), rng.normal(size=(count, units))
    W *= radius / np.abs(np.linalg.eigvals(W)).max()
    ours = lambda z, weights: jaxqn.fixed_point(layer, z, (weights,), tol=tol).x
    exact = exact_gradient(W, inputs, jax.vmap(lambda b: ours(0 * b, (W, b)))(inputs))
    solvers = {"jaxqn": ours} | peers(accuracy)
    runners = harness.compile_all({k: gradient(solve) for k, solve in solvers.items()}, W, inputs)
    right = {}
    for name, run in runners.items():
        with contextlib.suppress(RuntimeError):  # a linear solve that fails raises
            if np.abs(run() - exact).max() <= accuracy * np.abs(exact).max():
                right[name] = run
    times = harness.race(right, rounds=15)[0]
    own, best = times.pop("jaxqn"), min(times, key=times.get)
    undamped = min((t for name, t in times.items() if "damped" not in name), default=np.nan)
    return [radius, accuracy, 1e3 * own, best, times[best] / own, undamped / own]


def main():
    flags = harness.options(__doc__)
    bratu_table(40 if flags.quick else 64)
    cases = [(0.9, None, 16, 2)] if flags.quick else itertools.product((0.9, 1.5), (None, 1e-8))
    header = ["Radius", "Accuracy", "jaxqn, ms", "Fastest peer", "Its time / jaxqn's", "Undamped"]
    harness.table(header, [layer_row(*case) for case in cases])


if __name__ == "__main__":
    main()

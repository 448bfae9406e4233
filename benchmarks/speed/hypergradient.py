"""The derivative of a validation loss in a ridge penalty: one solve and one linear solve.

Each library runs at several tolerances. Its time is that of the fastest setting whose answer is
within 1e-6 of a reference from Newton's method.
"""

import functools

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.sparse
import scipy.sparse.linalg
from scipy.special import expit

import jaxqn
from benchmarks.common import harness, solvers

ACCURACY = 1e-6
TOLERANCES = [1e-5, 1e-6, 1e-7, 1e-8]  # of the gradient, and of the linear solve
PENALTY = 0.05


class Task:
    """Logistic regression on 4n made-up rows of 10 features, of uneven scale."""

    def __init__(self, n):
        rng = np.random.default_rng(0)
        self.n, self.columns = n, rng.integers(n, size=(4 * n, 10))
        self.values = rng.normal(size=(4 * n, 10)) * np.geomspace(0.1, 3, n)[self.columns]
        self.truth = rng.normal(size=n)
        self.y = 1.0 * (rng.random(4 * n) < expit(self.scores(self.truth)))

    def scores(self, w):
        return (self.values * w[self.columns]).sum(1)

    def loss(self, w, penalty):
        z = self.scores(w)
        return jnp.sum(jnp.logaddexp(0, z) - self.y * z) + penalty / 2 * w @ w

    def validation(self, w):
        return jnp.mean((w - self.truth) ** 2)

    def reference(self):
        rows = np.repeat(np.arange(4 * self.n), 10)
        X = scipy.sparse.csr_array((self.values.ravel(), (rows, self.columns.ravel())))
        w = np.zeros(self.n)
        for _ in range(25):
            p = expit(X @ w)
            H = X.T @ (X * (p * (1 - p))[:, None]) + PENALTY * scipy.sparse.eye_array(self.n)
            solve = functools.partial(scipy.sparse.linalg.cg, H, rtol=1e-12)
            gradient = X.T @ (p - self.y) + PENALTY * w
            if np.abs(gradient).max() < 1e-11:
                return -2 * (w - self.truth) @ solve(w)[0] / self.n
            w = w - solve(gradient)[0]
        raise RuntimeError("The reference did not converge.")


def ours(task, penalty, tol, method="auto"):
    implicit = jaxqn.Implicit(rtol=tol)
    return jaxqn.minimize(
        task.loss, jnp.zeros(task.n), penalty, method=method, gtol=tol, implicit=implicit
    ).x


def with_jaxopt(task, penalty, tol):
    cg = functools.partial(solvers.jaxopt.linear_solve.solve_cg, tol=tol)
    solver = solvers.jaxopt.LBFGS(task.loss, tol=tol, maxiter=2000, implicit_diff_solve=cg)
    return solver.run(jnp.zeros(task.n), penalty).params


def with_optimistix(task, penalty, tol):
    linear = lineax.Cholesky() if task.n <= 1000 else lineax.CG(tol, tol * 1e-3)
    solver = solvers.optimistix_solver(optimistix.BFGS if task.n <= 1000 else optimistix.LBFGS, tol)
    keywords = {
        "max_steps": 2000,
        "throw": False,
        "tags": frozenset({lineax.positive_semidefinite_tag}),
    }
    adjoint = optimistix.ImplicitAdjoint(linear)
    return optimistix.minimise(
        task.loss, solver, jnp.zeros(task.n), penalty, adjoint=adjoint, **keywords
    ).value


class Unpreconditioned(jaxqn.LBFGS):
    preconditions = False


LIBRARIES = {
    "jaxqn": ours,
    "jaxqn, lbfgs": functools.partial(ours, method=jaxqn.LBFGS(cubic=True)),
    "jaxqn, lbfgs, no preconditioner": functools.partial(ours, method=Unpreconditioned(cubic=True)),
    "jaxopt": with_jaxopt,
    "optimistix": with_optimistix,
}


def loosest(library, task, reference):
    """A runner at the loosest tolerances that are accurate enough, and its error."""
    for tol in TOLERANCES:
        slope = jax.grad(lambda p, tol=tol: task.validation(library(task, p, tol)))
        run = harness.compile_all({0: slope}, PENALTY)[0]
        if (error := abs(float(run()) / reference - 1)) <= ACCURACY:
            return run, error
    return None, error


def main():
    flags = harness.options(__doc__)
    rows = []
    for n in [100] if flags.quick else [100, 10_000]:
        task = Task(n)
        reference = task.reference()
        found = {name: loosest(library, task, reference) for name, library in LIBRARIES.items()}
        seconds, _ = harness.race({name: run for name, (run, _) in found.items() if run}, 30, 3)
        for name, (run, error) in found.items():
            rows.append(
                [
                    n,
                    name,
                    run and seconds[name] * 1e3,
                    run and seconds[name] / seconds["jaxqn"],
                    error,
                ]
            )
    harness.table(["n", "Library", "ms", "This / jaxqn", "Relative error"], rows)


if __name__ == "__main__":
    main()

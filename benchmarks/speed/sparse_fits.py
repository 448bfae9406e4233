"""`least_squares` in 10,500 variables, beside L-BFGS and SciPy's `trf` with `lsmr`.

SciPy gets the sparsity, a jitted model and the better of its two scalings. Each solver's time is
that until f is within a share of the least f that any has found, with compiling left out. jaxqn's
"whole solve" also takes the steps that follow, and the check.
"""

import contextlib
import time

import jax
import numpy as np
import scipy.optimize

import jaxqn
from benchmarks.common import harness
from benchmarks.problems import sparse_problems

SHARES = 1e-3, 1e-6, 1e-9


def with_scipy(residuals, x0, sparsity, x_scale, seconds):
    """[(seconds, f)] for each iteration."""
    model, path = jax.jit(residuals), []
    model(x0).block_until_ready()
    began = time.perf_counter()

    def note(intermediate_result):
        path.append((time.perf_counter() - began, intermediate_result.cost))
        if path[-1][0] > seconds:
            raise StopIteration

    options = {"ftol": 1e-15, "xtol": None, "gtol": None, "x_scale": x_scale, "callback": note}
    scipy.optimize.least_squares(lambda x: np.array(model(x)), x0, jac_sparsity=sparsity, **options)
    return path


def with_jaxqn(residuals, x0, method, seconds):
    """The same, and the result. The solve is one compiled loop, whose callback reads the clock."""
    path, began = [], []

    def note(iterate):
        began.append(time.perf_counter())
        path.append((began[-1] - began[0], float(iterate.fun)))
        return path[-1][0] > seconds

    solve = jax.jit(lambda x: jaxqn.least_squares(residuals, x, method=method, callback=note))
    compiled = solve.lower(x0).compile()
    began.append(time.perf_counter())
    result = jax.block_until_ready(compiled(x0))
    return path, result, time.perf_counter() - began[0]


def measure(problem, seconds):
    residuals, x0, sparsity = problem
    paths, ends = {}, {}
    for name, method in {"jaxqn": "auto", "jaxqn's L-BFGS": "lbfgs"}.items():
        paths[name], result, spent = with_jaxqn(residuals, x0, method, seconds)
        ends[name] = f"{spent:.3g} s, {result.nfev:,} evaluations" if result.success else "fails"
    runs = (with_scipy(residuals, x0, sparsity, scale, seconds) for scale in (1.0, "jac"))
    paths["SciPy"] = [step for run in runs for step in run]
    least = min(f for path in paths.values() for _, f in path)

    def until(path, share):
        with contextlib.suppress(ValueError):
            return f"{min(t for t, f in path if f <= least * (1 + share)):.3g} s"
        return f"over {seconds} s"

    return [
        [k, *(until(path, share) for share in SHARES), ends.get(k)] for k, path in paths.items()
    ]


def main():
    flags = harness.options(__doc__)
    size, seconds = (400, 2) if flags.quick else (3500, 30)
    problems = {
        "Pose graph": sparse_problems.pose_graph(size),
        "Bundle adjustment": sparse_problems.bundle_adjustment(size - 150),
    }
    for name, problem in problems.items():
        header = [name, *(f"To {share:g}" for share in SHARES), "Whole solve"]
        harness.table(header, measure(problem, seconds))


if __name__ == "__main__":
    main()

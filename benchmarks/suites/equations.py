"""`least_squares` on the nonlinear equations of CUTEst with n ≤ 1,000, beside the peers.

These are the problems of `sif2jax` that have only equations, no bounds, and a Jacobian of at most
a million entries. Two whose programs are unrolled to over 5,000 operations take too long to
compile, and are left out. Many are fits with no root. So a solver has solved one if its sum of
squares is within a millionth of the least that any solver found, plus 1e-20 of that at the start.

Each gets exact Jacobians and 1,000 evaluations, or 100 if m·n² is over 1e8 for m residuals. jaxqn
has default options, and the peers tolerances of 1e-14. `lm` needs as many residuals as variables,
so zeros are added for it.
"""

import contextlib
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxqn
from benchmarks.common import harness
from benchmarks.problems import cutest_problems

TOLERANCE = 1e-14

# A peer on the host is stopped after this long, with the best point that it has seen.
SECONDS = 20


def ours(residuals, x0, budget):
    fit = jaxqn.least_squares(residuals, x0, max_evals=budget)
    return fit.x, fit.nfev, fit.success


def with_optimistix(residuals, x0, budget):
    solver = optimistix.LevenbergMarquardt(TOLERANCE, TOLERANCE)
    fit = optimistix.least_squares(
        lambda x, _: residuals(x), solver, x0, max_steps=budget, throw=False
    )
    return fit.value, fit.stats["num_steps"], fit.result == optimistix.RESULTS.successful


def with_scipy(method, residuals, jacobian, x0, budget):
    seen, deadline = [], time.perf_counter() + SECONDS
    padded = lambda a: np.r_[a, np.zeros((max(0, len(x0) - len(a)), *a.shape[1:]))]

    def watched(x):
        r = np.asarray(residuals(x))
        seen.append((np.nan_to_num(r @ r, nan=np.inf), x.copy()))
        if time.perf_counter() > deadline:
            raise TimeoutError
        return padded(r)

    options = dict.fromkeys(("ftol", "xtol", "gtol"), TOLERANCE) | {"max_nfev": budget}
    success = False
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(TimeoutError, ValueError):
        jac = lambda x: padded(np.asarray(jacobian(x)))
        success = scipy.optimize.least_squares(watched, x0, jac, method=method, **options).success
    return min(seen, key=lambda pair: pair[0])[1], len(seen), success


def measure(problem, side):
    """The sum of squares at the start, and {solver: [sum of squares, evaluations, success]}."""
    x0, unravel = ravel_pytree(problem.y0)
    x0 = np.asarray(x0, float)
    residuals = jax.jit(lambda x: ravel_pytree(problem.constraint(unravel(x))[0])[0])
    jacobian = jax.jit(jax.jacfwd(residuals))
    budget = 100 if jax.eval_shape(residuals, x0).size * x0.size**2 > 1e8 else 1000
    if side == "jaxqn":
        runs = {"jaxqn": ours(residuals, x0, budget)}
    else:
        runs = {f"SciPy {m}": with_scipy(m, residuals, jacobian, x0, budget) for m in ("lm", "trf")}
        runs["optimistix"] = with_optimistix(residuals, jnp.array(x0), budget)
    total = lambda x: float(np.nan_to_num(np.sum(np.square(residuals(x))), nan=np.inf))
    found = total(x0), {k: [total(x), nfev, success] for k, (x, nfev, success) in runs.items()}
    jax.clear_caches()
    return found


def suits(problem):
    n = sum(np.size(leaf) for leaf in jax.tree.leaves(problem.y0))
    if n > 1000 or any(np.isfinite(side).any() for side in jax.tree.leaves(problem.bounds)):
        return False
    program, (equations, inequalities) = jax.make_jaxpr(problem.constraint, return_shape=True)(
        problem.y0
    )
    m = sum(leaf.size for leaf in jax.tree.leaves(equations))
    return inequalities is None and m * n <= 10**6 and len(program.eqns) <= 5000


def main():
    flags = harness.options(__doc__)
    problems = cutest_problems.equations()
    names = ["BOOTH"] if flags.quick else sorted(k for k, p in problems.items() if suits(p))
    keys = [(name, side) for side in ("peers", "jaxqn") for name in names]
    sides = harness.resumable("equations", flags, keys, lambda k: measure(problems[k[0]], k[1]))
    results = {
        k: (sides[k, "peers"][0], sides[k, "jaxqn"][1] | sides[k, "peers"][1]) for k in names
    }
    solved = {}
    for name, (start, runs) in results.items():
        allowed = min(run[0] for run in runs.values()) * (1 + 1e-6) + 1e-20 * start
        solved[name] = {solver for solver, run in runs.items() if run[0] <= allowed}
    rows = []
    for solver in results[names[0]][1]:
        own = [name for name in names if solver in solved[name]]
        count = lambda name, solver: results[name][1][solver][1]
        ratios = (count(k, solver) / count(k, "SciPy lm") for k in own if "SciPy lm" in solved[k])
        reported = sum(results[name][1][solver][2] for name in own)
        rows.append([solver, len(names), len(own), reported, harness.geometric_mean(ratios)])
    harness.table(["Solver", "Problems", "Solved", "And reported", "Evaluations / lm's"], rows)
    harness.table(
        ["Not solved by jaxqn", "Sum of squares", "Evaluations", "Success", "Least"],
        [
            [name, *runs["jaxqn"], min(run[0] for run in runs.values())]
            for name, (_, runs) in results.items()
            if "jaxqn" not in solved[name]
        ],
    )


if __name__ == "__main__":
    main()

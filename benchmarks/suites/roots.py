"""`root` on the square systems of CUTEst with n ≤ 1,000, beside the peers.

A system is solved if each residual is at most 1e-8, plus 1e-13 of Σⱼ|Jᵢⱼxⱼ|. Many have no root. The
peers get exact Jacobians, tolerances of 1e-14 and 1,000 evaluations; jaxqn has default options and
the same budget. A success that this judge refuses is false.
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
from benchmarks.suites import equations

BUDGET = 1000


def with_scipy(method, residuals, jacobian, x0):
    deadline = time.perf_counter() + 3 * equations.SECONDS

    def watched(x):
        if time.perf_counter() > deadline:
            raise TimeoutError
        return np.array(residuals(x))

    options = {"maxfev": BUDGET} if method == "hybr" else {"maxiter": BUDGET, "ftol": 1e-14}
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(TimeoutError):
        jac = lambda x: np.array(jacobian(x))
        found = scipy.optimize.root(watched, x0, (), method, jac, 1e-14, options=options)
        return found.x, found.nfev, found.success
    return x0, BUDGET, False


def with_optimistix(residuals, x0):
    solver = optimistix.Newton(1e-14, 1e-14)
    with contextlib.suppress(RuntimeError):  # it raises at a Jacobian that is not finite
        fun = lambda x, _: residuals(x)
        found = optimistix.root_find(fun, solver, jnp.array(x0), max_steps=BUDGET, throw=False)
        return found.value, found.stats["num_steps"], found.result == optimistix.RESULTS.successful
    return x0, BUDGET, False


def measure(problem, side):
    """{solver: [solved, evaluations, success, max|r|]}."""
    x0, unravel = ravel_pytree(problem.y0)
    x0 = np.asarray(x0, float)
    residuals = jax.jit(lambda x: ravel_pytree(problem.constraint(unravel(x))[0])[0])
    jacobian = jax.jit(jax.jacfwd(residuals))
    if side == "jaxqn":
        found = jaxqn.root(residuals, x0, max_evals=BUDGET)
        runs = {"jaxqn": (found.x, found.nfev, found.success)}
    else:
        runs = {f"SciPy {m}": with_scipy(m, residuals, jacobian, x0) for m in ("hybr", "lm")}
        runs["optimistix Newton"] = with_optimistix(residuals, x0)

    def judged(x, nfev, success):
        r, terms = np.abs(residuals(x)), np.nan_to_num(np.abs(jacobian(x)) @ np.abs(x), posinf=0)
        return [np.all(r <= 1e-8 + 1e-13 * terms), nfev, success, r.max()]

    rows = {name: judged(*run) for name, run in runs.items()}
    jax.clear_caches()
    return rows


def is_square(problem):
    sizes = lambda tree: sum(np.prod(np.shape(leaf), dtype=int) for leaf in jax.tree.leaves(tree))
    return sizes(jax.eval_shape(problem.constraint, problem.y0)[0]) == sizes(problem.y0)


def main():
    flags = harness.options(__doc__)
    problems = cutest_problems.equations()
    suited = (k for k, p in problems.items() if equations.suits(p) and is_square(p))
    names = ["BOOTH"] if flags.quick else sorted(suited)
    keys = [(name, side) for side in ("peers", "jaxqn") for name in names]
    sides = harness.resumable("roots", flags, keys, lambda k: measure(problems[k[0]], k[1]))
    runs = {k: sides[k, "jaxqn"] | sides[k, "peers"] for k in names}
    rows = []
    for solver in runs[names[0]]:
        own = [(*run[solver], run["SciPy lm"]) for run in runs.values()]
        ratios = (nfev / lm[1] for solved, nfev, _, _, lm in own if solved and lm[0])
        counts = [(solved, solved and said, said and not solved) for solved, _, said, *_ in own]
        rows.append([solver, len(own), *np.sum(counts, 0), harness.geometric_mean(ratios)])
    header = [
        "Solver",
        "Systems",
        "Solved",
        "And reported",
        "False successes",
        "Evaluations / lm's",
    ]
    harness.table(header, rows)
    harness.table(
        [
            "Not solved and reported by jaxqn",
            "Solved",
            "Evaluations",
            "Success",
            "max|r|",
            "Solved by",
        ],
        [
            [name, *run["jaxqn"], ", ".join(k for k, row in run.items() if row[0])]
            for name, run in runs.items()
            if not (run["jaxqn"][0] and run["jaxqn"][2])
        ],
    )


if __name__ == "__main__":
    main()

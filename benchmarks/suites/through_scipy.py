"""`compat.scipy_method` beside L-BFGS-B, both called through `scipy.optimize.minimize`.

A solver's own cost is its time less that of the objective, over its evaluations, on Rosenbrock's
function. Run that part under `taskset -c 0`, since JAX hands each call to another thread. The
CUTEst problems and the rule for solving them are those of `benchmarks.suites.cutest`.
"""

import functools

import jax
import numpy as np
import scipy.optimize

import jaxqn
from benchmarks.common import contest, harness, solvers
from benchmarks.problems import cutest_problems

METHODS = {"jaxqn": jaxqn.compat.scipy_method, "L-BFGS-B": "L-BFGS-B"}


def rosenbrock(x):
    return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)


def own_cost(n):
    """Microseconds an evaluation. The objective's are replayed, so that they take almost none."""
    runners = {}
    for name, method in METHODS.items():
        options = {"gtol": 1e-6} | ({} if name == "jaxqn" else {"ftol": 0})
        solve = functools.partial(
            scipy.optimize.minimize, x0=np.zeros(n), jac=True, method=method, options=options
        )
        tape = []
        solve(lambda x, tape=tape: tape.append(rosenbrock(x)) or tape[-1])
        runners[name] = lambda solve=solve, tape=tape: solve(lambda _, t=iter(tape): next(t))  # noqa: B008
    seconds, results = harness.race(runners, rounds=30)
    assert all(np.allclose(result.x, 1, atol=1e-4) for result in results.values())
    ours, theirs = (seconds[name] / results[name].nfev * 1e6 for name in METHODS)
    return [n, ours, theirs, ours / theirs]


def evaluations(name):
    problem = cutest_problems.unconstrained()[name]
    fun, x0 = cutest_problems.objective(problem), jax.numpy.asarray(problem.y0, float)
    gtol = cutest_problems.tolerance(jax.jit(jax.grad(fun))(x0))
    hosts = {"jaxqn": solvers.through_scipy, "L-BFGS-B": solvers.scipy_lbfgsb}
    return contest.contest(fun, x0, gtol, cutest_problems.MAX_EVALS, {}, hosts, rounds=1)


def main():
    flags = harness.options(__doc__, only={"choices": ["cost", "cutest"]})
    if flags.only != "cutest":
        rows = map(own_cost, [2] if flags.quick else [2, 10, 50])
        harness.table(["n", "jaxqn, µs an evaluation", "L-BFGS-B, µs", "jaxqn / L-BFGS-B"], [*rows])
    if flags.only != "cost":
        names = ["ROSENBR"] if flags.quick else cutest_problems.LISTED
        rows = [*harness.resumable("through_scipy", flags, names, evaluations).values()]
        ratios = contest.ratios(rows, "jaxqn", "L-BFGS-B", 0)
        solved = (sum(bool(row[name]) for row in rows) for name in METHODS)
        harness.table(
            ["Problems", "jaxqn solves", "L-BFGS-B solves", "Evaluations / L-BFGS-B's", "Median"],
            [[len(rows), *solved, harness.geometric_mean(ratios), float(np.median(ratios))]],
        )


if __name__ == "__main__":
    main()

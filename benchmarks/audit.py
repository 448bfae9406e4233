"""An audit of `success` with default options, in float64 and float32.

The rule. From the returned x, a float64 reference runs with its stopping tests off: SciPy's
L-BFGS-B, and for n ≤ 200 its BFGS too. It "finds lower" if it lowers f by more than 1000 times
what rounding in the audited dtype explains, which is the sum of
  eps·|f(x)|,  the error of f(x) in that dtype,  eps²·|f(x0)|,
  and the largest change in f over four random changes of each xᵢ by ±eps·|xᵢ|.
A success is false if the reference finds lower. A failure is false if it does not.
"""

import argparse
import contextlib
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from benchmarks import cutest_problems, harness

FAR_MORE = 1000
REFERENCE_EVALS = 1000


def load(key):
    source, name = key
    if source == "cutest":
        problem = cutest_problems.unconstrained()[name]
        return cutest_problems.objective(problem), jnp.asarray(problem.y0, float)
    problem = jaxqn.problems.get(name)
    return problem.fun, problem.x0


def solve(key):
    result = jaxqn.minimize(*load(key))
    row = {"x": result.x, "f": result.fun, "status": result.status, "nfev": result.nfev}
    jax.clear_caches()
    return row


def lowest_from(value_and_grad, x):
    lowest, count = [np.inf], [0]

    def watched(x):
        f, g = map(np.array, value_and_grad(x))
        lowest[0], count[0] = np.fmin(lowest[0], f), count[0] + 1
        if count[0] % REFERENCE_EVALS == 0:
            raise TimeoutError
        return f, g

    settings = {"L-BFGS-B": {"ftol": 0, "gtol": 0}} | (
        {"BFGS": {"gtol": 0}} if len(x) <= 200 else {}
    )
    for method, options in settings.items():
        count[0] = 0
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(TimeoutError):
            scipy.optimize.minimize(watched, x, jac=True, method=method, options=options)
    return lowest[0]


def excess(value_and_grad, x0, row, dtype):
    """How much lower the reference gets, in units of what rounding explains."""
    x, eps = np.array(row["x"]), float(np.finfo(dtype).eps)
    value = lambda x: float(value_and_grad(x)[0])
    f = value(x)
    signs = np.random.default_rng(0).choice([-1, 1], (4, len(x)))
    shaken = max(abs(value(x * (1 + eps * sign)) - f) for sign in signs)
    rounding = eps * abs(f) + abs(row["f"] - f) + eps**2 * abs(value(x0)) + shaken
    return (f - lowest_from(value_and_grad, x)) / max(rounding, 1e-300)


def main():
    flags = harness.options(
        __doc__,
        x64="--float32" not in sys.argv,
        float32={"action": "store_true", "help": argparse.SUPPRESS},
    )
    keys = [("problems", name) for name in jaxqn.problems.names()]
    keys = keys[:2] if flags.quick else keys + [("cutest", name) for name in cutest_problems.LISTED]
    if flags.float32:
        harness.resumable("audit-float32", flags, keys, solve)
        return
    # The problems take their dtype when they are imported, so float32 gets its own process.
    with subprocess.Popen(
        [sys.executable, "-m", "benchmarks.audit", "--float32", *sys.argv[1:]]
    ) as other:
        runs = {"float64": harness.resumable("audit-float64", flags, keys, solve)}
    if other.returncode:
        raise SystemExit("The float32 run failed.")
    made = argparse.Namespace(quick=flags.quick, fresh=False)
    runs["float32"] = harness.resumable("audit-float32", made, keys, None)

    def judge(key):
        fun, x0 = load(key)
        value_and_grad = jax.jit(jax.value_and_grad(fun))
        return {dtype: excess(value_and_grad, x0, runs[dtype][key], dtype) for dtype in runs}

    report(runs, harness.resumable("audit-reference", flags, keys, judge))


def report(runs, excesses):
    summary, wrong = [], []
    for dtype, rows in runs.items():
        successes = {key for key, row in rows.items() if row["status"] in (0, 1)}
        # An overflow at the start or at the end of an endless fall leaves nothing to refine.
        lower = {key for key in rows if not excesses[key][dtype] <= FAR_MORE}
        false = {"success": successes & lower, "failure": set(rows) - successes - lower}
        shares = [f"{len(keys)} ({len(keys) / len(rows):.1%})" for keys in false.values()]
        summary.append([dtype, len(rows), len(successes), *shares])
        wrong += [
            [
                dtype,
                f"false {kind}",
                key[1],
                len(rows[key]["x"]),
                jaxqn.Status(rows[key]["status"]).name,
                rows[key]["nfev"],
                rows[key]["f"],
                excesses[key][dtype],
            ]
            for kind, keys in false.items()
            for key in sorted(keys)
        ]
    harness.table(["dtype", "Problems", "Successes", "False successes", "False failures"], summary)
    harness.table(["dtype", "Kind", "Problem", "n", "Status", "Evaluations", "f", "Excess"], wrong)


if __name__ == "__main__":
    main()

"""An audit of `success` with default options, in float64 and float32.

The rule. From the returned x, a float64 reference runs with its stopping tests off: SciPy's
L-BFGS-B, and for n ≤ 200 its BFGS too. It "finds lower" if it lowers f by more than 1000 times
what rounding in the audited dtype explains, which is the sum of
  eps·|f(x)|,  the error of f(x) in that dtype,  eps²·|f(x0)|,
  and the largest change in f over four random changes of each xᵢ by ±eps·|xᵢ|.
A success is false if the reference finds lower. A failure is false if it does not.

That reference is too weak to see that f still falls on the slowest problems. So each is also
judged by a strong one, which adds Newton-CG with exact products, and after UNBOUNDED, a point
twice as far out. A start at which f overflows in the audited dtype is a true failure.
"""

import argparse
import contextlib
import itertools
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from benchmarks.common import harness
from benchmarks.problems import cutest_problems

FAR_MORE = 1000
REFERENCE_EVALS = 1000
REFERENCE_PRODUCTS = 10_000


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


def lowest_by_newton(value_and_grad, product, x, goal):
    """It stops at the goal, or after so many products of the Hessian with a vector."""
    lowest, count = [np.inf], [0]

    def watched(x):
        f, g = map(np.array, value_and_grad(x))
        lowest[0] = np.fmin(lowest[0], f)
        return f, g

    def counted(x, v):
        count[0] += 1
        if count[0] > REFERENCE_PRODUCTS or lowest[0] < goal:
            raise TimeoutError
        return np.array(product(x, v))

    # SciPy raises ValueError at a NaN or inf.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(TimeoutError, ValueError):
        scipy.optimize.minimize(
            watched, x, jac=True, hessp=counted, method="trust-ncg", options={"gtol": 0}
        )
    return lowest[0]


def rounding(value, x0, x, f_in_dtype, dtype):
    """What rounding in `dtype` explains of f at x. `value` computes f in higher precision."""
    eps, f = float(np.finfo(dtype).eps), value(x)
    signs = np.random.default_rng(0).choice([-1, 1], (4, len(x)))
    shaken = max(abs(value(x * (1 + eps * sign)) - f) for sign in signs)
    return max(eps * abs(f) + abs(f_in_dtype - f) + eps**2 * abs(value(x0)) + shaken, 1e-300)


def excess(value_and_grad, product, x0, row, dtype):
    """How much lower each reference gets, in units of what rounding explains."""
    x, value = np.array(row["x"]), lambda x: float(value_and_grad(x)[0])
    f, unit = value(x), rounding(value, x0, x, row["f"], dtype)
    plain = strong = lowest_from(value_and_grad, x)
    if row["status"] == jaxqn.Status.NON_FINITE and not np.isfinite(row["f"]):
        strong = -np.inf
    elif row["status"] == jaxqn.Status.UNBOUNDED:
        strong = np.fmin(strong, value(2 * x))
    if strong >= (goal := f - FAR_MORE * unit):
        strong = np.fmin(strong, lowest_by_newton(value_and_grad, product, x, goal))
    return {"plain": (f - plain) / unit, "strong": (f - strong) / unit}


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
        [sys.executable, "-m", "benchmarks.audits.success", "--float32", *sys.argv[1:]]
    ) as other:
        runs = {"float64": harness.resumable("audit-float64", flags, keys, solve)}
    if other.returncode:
        raise SystemExit("The float32 run failed.")
    made = argparse.Namespace(quick=flags.quick, fresh=False)
    runs["float32"] = harness.resumable("audit-float32", made, keys, None)

    def judge(key):
        fun, x0 = load(key)
        value_and_grad = jax.jit(jax.value_and_grad(fun))
        product = jax.jit(lambda x, v: jax.jvp(jax.grad(fun), (x,), (v,))[1])
        return {d: excess(value_and_grad, product, x0, runs[d][key], d) for d in runs}

    report(runs, harness.resumable("audit-reference", flags, keys, judge))


def report(runs, excesses):
    summary, wrong = [], []
    for (dtype, rows), reference in itertools.product(runs.items(), ("plain", "strong")):
        successes = {key for key, row in rows.items() if row["status"] in (0, 1)}
        # An overflow at the start or at the end of an endless fall leaves nothing to refine.
        lower = {key for key in rows if not excesses[key][dtype][reference] <= FAR_MORE}
        false = {"success": successes & lower, "failure": set(rows) - successes - lower}
        shares = [f"{len(keys)} ({len(keys) / len(rows):.1%})" for keys in false.values()]
        evaluations = harness.geometric_mean(row["nfev"] for row in rows.values())
        summary.append([dtype, reference, len(rows), len(successes), *shares, evaluations])
        wrong += [
            [
                dtype,
                f"false {kind}, {reference}",
                key[1],
                len(rows[key]["x"]),
                jaxqn.Status(rows[key]["status"]).name,
                rows[key]["nfev"],
                rows[key]["f"],
                excesses[key][dtype][reference],
            ]
            for kind, keys in false.items()
            for key in sorted(keys)
        ]
    harness.table(
        [
            "dtype",
            "Reference",
            "Problems",
            "Successes",
            "False successes",
            "False failures",
            "Evaluations",
        ],
        summary,
    )
    harness.table(["dtype", "Kind", "Problem", "n", "Status", "Evaluations", "f", "Excess"], wrong)


if __name__ == "__main__":
    main()

"""General constraints beside SciPy's SLSQP and trust-constr, and Ipopt if cyipopt is installed.

`--only` runs one part: CUTEst's small problems, a batch, large problems, or the time to compile.
Run the batch on one core, as with `taskset -c 0`. Every solver gets exact first derivatives and
no second ones. An evaluation is a distinct point at which anything is computed.
"""

import functools
import importlib.util
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from benchmarks.common import harness
from benchmarks.problems import constrained_problems
from benchmarks.problems.large_constrained import control, simplex
from benchmarks.waiting import compiling


def by_jaxqn(problem):
    bounds = problem.bounds if np.isfinite(problem.bounds).any() else None
    rows = jaxqn.Constraint(problem.c, 0.0, problem.upper)
    result = jaxqn.minimize(problem.f, problem.x0, constraints=rows, bounds=bounds)
    return np.asarray(result.x), bool(result.success), int(result.nfev)


def by_peer(minimize, problem, **keywords):
    points = set()

    def part(of, k, rows=()):
        return lambda x: (points.add(x.tobytes()), of(x)[k][rows])[1]

    kinds = {"eq": problem.upper == 0, "ineq": problem.upper > 0}
    constraints = [
        {"type": kind, "fun": part(problem.values, 1, rows), "jac": part(problem.slopes, 1, rows)}
        for kind, rows in kinds.items()
        if rows.any()
    ]
    x0, bounds = np.clip(problem.x0, *problem.bounds), scipy.optimize.Bounds(*problem.bounds)
    keywords |= {"jac": part(problem.slopes, 0), "bounds": bounds, "constraints": constraints}
    with warnings.catch_warnings(action="ignore"):
        try:
            result = minimize(part(problem.values, 0), x0, **keywords)
        except ValueError:  # trust-constr raises at a NaN, and at more equalities than variables
            return x0, False, len(points)
    return result.x, bool(result.success), len(points)


def solvers():
    scipys = lambda method, **options: functools.partial(
        by_peer, scipy.optimize.minimize, method=method, options={"maxiter": 1000} | options
    )
    found = {
        "jaxqn": by_jaxqn,
        "SLSQP, ftol=1e-12": scipys("SLSQP", ftol=1e-12),
        "SLSQP, default ftol": scipys("SLSQP"),
        "trust-constr": scipys("trust-constr", gtol=1e-10, xtol=1e-12),
    }
    if importlib.util.find_spec("cyipopt"):
        from cyipopt import minimize_ipopt

        options = {"max_iter": 1000, "bound_relax_factor": 0.0, "sb": "yes"}
        found["Ipopt, L-BFGS"] = lambda p: by_peer(minimize_ipopt, p, options=dict(options))
    return found


def cutest(flags):
    def measure(name):
        problem = constrained_problems.Problem(name)
        runs = {title: solve(problem) for title, solve in solvers().items()}
        return {title: (problem.is_solved(x), *rest) for title, (x, *rest) in runs.items()}

    names = ["HS71"] if flags.quick else constrained_problems.LISTED
    runs, rows = harness.resumable("constraints", flags, names, measure), []
    for title in solvers():
        solved, success, nfev = np.array([run[title] for run in runs.values()]).T
        its_solved, its_success, its_nfev = np.array(
            [run["SLSQP, ftol=1e-12"] for run in runs.values()]
        ).T
        both = (solved & its_solved).astype(bool)
        ratios = (nfev / its_nfev)[both], (nfev / its_nfev)[both & (its_success == 1)]
        counts = sum(solved), sum(solved & success), sum(success > solved)
        rows.append([title, *counts, *map(harness.geometric_mean, ratios)])
    header = ["Solved", "And reported", "False success", "Evaluations / SLSQP's"]
    header.append("Where SLSQP reports success")
    harness.table([f"{len(runs)} problems", *header], rows)
    print("jaxqn misses", *(name for name, run in runs.items() if not all(run["jaxqn"][:2])), "\n")


HS71_START = np.array([1.0, 5, 5, 1])


def hs71_objective(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def hs71(limits):
    """Problem 71 of Hock and Schittkowski, whose limits are 25 and 40."""
    rows = [
        jaxqn.Constraint(jnp.prod, limits[0]),
        jaxqn.Constraint(lambda x: x @ x, equals=limits[1]),
    ]
    return jaxqn.minimize(hs71_objective, HS71_START, bounds=(1, 5), constraints=rows)


def hs71_by_slsqp(limits):
    def gradient(x):
        total = x[0] + x[1] + x[2]
        return np.array([x[3] * (total + x[0]), x[0] * x[3], x[0] * x[3] + 1, x[0] * total])

    rows = [
        {"type": "ineq", "fun": lambda x: x.prod() - limits[0], "jac": lambda x: x.prod() / x},
        {"type": "eq", "fun": lambda x: x @ x - limits[1], "jac": lambda x: 2 * x},
    ]
    keywords = {"jac": gradient, "bounds": [(1, 5)] * 4, "constraints": rows, "method": "SLSQP"}
    return scipy.optimize.minimize(hs71_objective, HS71_START, **keywords).fun


def batch(flags):
    limits = [25, 40] * np.random.default_rng(0).uniform(0.9, 1.1, (8 if flags.quick else 1024, 2))
    ours = jax.vmap(lambda limits: jnp.where((r := hs71(limits)).success, r.fun, jnp.nan))
    runners = harness.compile_all({"jaxqn": ours}, limits)
    runners["SLSQP"] = lambda: [*map(hs71_by_slsqp, limits)]
    times, values = harness.race(runners, patience=10)
    agree = np.mean(np.isclose(values["jaxqn"], values["SLSQP"], rtol=1e-5, atol=0))
    row = [len(limits), 1e3 * times["jaxqn"], 1e3 * times["SLSQP"], times["SLSQP"] / times["jaxqn"]]
    header = ["Problems", "jaxqn under `vmap`, ms", "A loop of SLSQP, ms", "SLSQP / jaxqn", "Agree"]
    harness.table(header, [[*row, f"{agree:.1%}"]])


def large(flags):
    n, steps = (1000, 130) if flags.quick else (100_000, 1000)
    cases = {f"simplex, n = {n:,}": simplex(n), f"control, n = {2 * steps:,}": control(steps)}
    rows, error = [], lambda a, b: float(np.abs(a - b).max() / np.abs(b).max())
    for title, (solve, data, x, pull) in cases.items():
        w = np.random.default_rng(1).normal(size=x.size)
        programs = {"x": solve, "gradient": jax.grad(lambda data, s=solve, w=w: s(data).x @ w)}
        times, found = harness.race(harness.compile_all(programs, data), rounds=1)
        status, nfev = jaxqn.Status(int(found["x"].status)).name, int(found["x"].nfev)
        errors = error(found["x"].x, x), error(found["gradient"], pull(w))
        rows.append([title, status, nfev, *times.values(), *errors])
    header = [
        "Status",
        "Evaluations",
        "Seconds",
        "With the gradient",
        "Error in x",
        "In the gradient",
    ]
    harness.table(["Problem", *header], rows)


def compile_time(flags):
    programs = {
        "bounds alone": lambda a: (
            jaxqn.minimize(hs71_objective, a[0] * HS71_START, bounds=(1, 5)).x
        ),
        "bounds and constraints": lambda limits: hs71(limits).x,
    }
    found = compiling.measure(jnp.array([25.0, 40]), programs, 1 if flags.quick else 3)
    rows = [[name, t, t / found["bounds alone"][0], count] for name, (t, count) in found.items()]
    harness.table(["`minimize` with", "Seconds to compile", "Ratio", "Fusions"], rows)


if __name__ == "__main__":
    parts = {"cutest": cutest, "batch": batch, "large": large, "compile": compile_time}
    flags = harness.options(__doc__, only={"choices": parts})
    for name in [flags.only] if flags.only else parts:
        parts[name](flags)

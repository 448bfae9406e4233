"""CUTEst's constrained problems of 250 to 10,000 variables, as sif2jax gives them, beside Ipopt.

Both have exact sparse derivatives, default options and the same limit on the time, which includes
compiling their functions. Ipopt is told not to relax the bounds. An answer is right if it is
feasible, and a KKT point by its own multipliers. A success with any other answer is false.
"""

import json
import subprocess
import sys
import time

import jax
import numpy as np

import jaxqn
from benchmarks.common import harness
from benchmarks.problems.constrained_problems import LARGE, Problem

SECONDS = 40


def by_jaxqn(problem):
    rows, end = jaxqn.Constraint(problem.c, 0.0, problem.upper), time.perf_counter() + SECONDS
    options = {"bounds": problem.bounds, "callback": lambda _: time.perf_counter() > end}
    result = jaxqn.minimize(problem.f, problem.x0, constraints=rows, **options)
    return result.x, result.multipliers[0], bool(result.success), int(result.nit)


def by_ipopt(problem):
    from benchmarks.common import ipopt

    options = {"max_wall_time": SECONDS, "bound_relax_factor": 0.0}
    solve = ipopt.solver(problem.f, problem.c, problem.x0, **options)
    lower, upper = problem.bounds
    found = solve(x0=problem.x0, lbx=lower, ubx=upper, lbg=0, ubg=problem.upper)
    x, multipliers = (np.array(found[name]).ravel() for name in ("x", "lam_g"))
    return x, -multipliers, solve.stats()["success"], solve.stats()["iter_count"]


SOLVERS = {"jaxqn": by_jaxqn, "Ipopt": by_ipopt}


def run(solver, name):
    problem, began = Problem(name), time.perf_counter()
    x, multipliers, success, iterations = jax.device_get(SOLVERS[solver](problem))
    seconds, right = time.perf_counter() - began, problem.meets_kkt(x, multipliers)
    return right, bool(success), int(iterations), seconds, float(problem.f(x))


def apart(solver, name):
    """In a process of its own, since one factorisation can outlast the limit."""
    command = [sys.executable, "-m", __spec__.name, "--only", solver, "--one", name]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=SECONDS + 45)
        return json.loads(done.stdout.splitlines()[-1])
    except (subprocess.TimeoutExpired, ValueError, IndexError):
        return False, False, 0, SECONDS, None


if __name__ == "__main__":
    flags = harness.options(__doc__, only={"choices": SOLVERS}, one={"help": "a problem's name"})
    if flags.one:
        sys.exit(print(json.dumps(run(flags.only or "jaxqn", flags.one))))
    names, rows = ["HAGER1"] if flags.quick else LARGE, []
    for solver in [flags.only] if flags.only else SOLVERS:
        runs = harness.resumable(f"large-{solver}", flags, names, lambda n, s=solver: apart(s, n))
        right, success = np.array([each[:2] for each in runs.values()], bool).T
        rows.append([solver, sum(right), sum(right & success), sum(success & ~right)])
        print(solver, "misses", *(name for name, each in runs.items() if not all(each[:2])), "\n")
    harness.table([f"{len(names)} problems", "Solved", "And reported", "False successes"], rows)

"""The default solver against its peers, on 190 unconstrained CUTEst problems.

Solved: max|g| ≤ max(1e-6, 1e-12·max|g₀|) within 5,000 evaluations, with f no higher than at the
start. cutest_peers.csv names the problems, and has another run's counts as a cross-check.
"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import contest, harness, plots, solvers
from benchmarks.problems import cutest_problems
from benchmarks.problems.cutest_problems import LISTED

CROSS_CHECK = {
    "SciPy L-BFGS-B": "scipy_lbfgsb",
    "optax L-BFGS": "optax_lbfgs",
    "optimistix LBFGS": "optimistix_lbfgs",
    "jaxopt LBFGS": "jaxopt_lbfgs",
    "CG_DESCENT": "cg_descent",
}
PEERS = [*solvers.LIMITED_MEMORY, *solvers.ON_HOST]
BEST = "the fastest JAX peer on each problem"
SUBSETS = {
    "The half used for tuning": lambda listed: listed["split"] == "tune",
    "The other half": lambda listed: listed["split"] == "check",
    "Without the DIXMAAN family": lambda listed: not listed["name"].startswith("DIXMAAN"),
    "n ≤ 10": lambda listed: int(listed["n"]) <= 10,
    "10 < n ≤ 150": lambda listed: 10 < int(listed["n"]) <= 150,
    "n > 150": lambda listed: int(listed["n"]) > 150,
}

# Beyond this size one iteration of SciPy's BFGS takes a good part of its whole time limit.
SCIPY_BFGS_UP_TO = 1100


def measure(name):
    problem = cutest_problems.unconstrained()[name]
    fun, x0 = cutest_problems.objective(problem), jnp.asarray(problem.y0, float)
    gtol = cutest_problems.tolerance(jax.jit(jax.grad(fun))(x0))
    on_host = {
        k: v for k, v in solvers.ON_HOST.items() if k != "SciPy BFGS" or x0.size <= SCIPY_BFGS_UP_TO
    }
    compiled = contest.OURS | solvers.LIMITED_MEMORY
    return contest.contest(
        fun, x0, gtol, cutest_problems.MAX_EVALS, compiled, on_host, patience=0.03, burst=5
    )


def solved(rows, solver):
    return sum(bool(row.get(solver)) for row in rows)


def evaluations(rows, peer):
    """jaxqn's over the peer's, as a geometric mean and as a median."""
    ratios = contest.ratios(rows, "jaxqn", peer, 0)
    return harness.geometric_mean(ratios), float(np.median(ratios))


def time(rows, peer):
    """The peer's over jaxqn's."""
    return harness.geometric_mean(contest.ratios(rows, peer, "jaxqn", 1))


def report_solvers(rows):
    header = ["Solver", f"Solved of {len(rows)}", "jaxqn's evaluations / its"]
    harness.table(
        [*header, "The same, median", "Its time / jaxqn's"],
        [
            [s, solved(rows, s), *evaluations(rows, s), time(rows, s)]
            for s in ["jaxqn", *PEERS, BEST]
        ],
    )


def report_subsets(results):
    counted, timed = ["SciPy L-BFGS-B", "optax L-BFGS"], [*solvers.LIMITED_MEMORY]
    lines = []
    for title, holds in SUBSETS.items():
        if rows := [row for name, row in results.items() if holds(LISTED[name])]:
            counts = len(rows), solved(rows, "jaxqn"), max(solved(rows, peer) for peer in PEERS)
            ratios = [evaluations(rows, p)[0] for p in counted] + [time(rows, p) for p in timed]
            lines.append([title, *counts, *ratios])
    harness.table(
        ["Subset", "Problems", "jaxqn solves", "The best peer solves"]
        + [f"jaxqn's evaluations / {peer.split()[0]}'s" for peer in counted]
        + [f"{peer.split()[0]}'s time / jaxqn's" for peer in timed],
        lines,
    )


def main():
    flags = harness.options(__doc__)
    results = harness.resumable(
        "cutest", flags, list(LISTED)[1:3] if flags.quick else LISTED, measure
    )
    for row in results.values():
        row[BEST] = contest.fastest(row, solvers.LIMITED_MEMORY)
    report_solvers(results.values())
    report_subsets(results)

    checks = []
    for peer, column in CROSS_CHECK.items():
        listed = {name: int(LISTED[name][column]) for name in results if LISTED[name][column]}
        both = [
            results[name][peer][0] / count for name, count in listed.items() if results[name][peer]
        ]
        checks.append([peer, len(listed), harness.geometric_mean(both)])
    harness.table(["Cross-check", "Solved in the csv", "Evaluations here / there"], checks)
    lost = [name for name, row in results.items() if not row["jaxqn"]]
    print("Not solved by jaxqn (* by a peer):", *(n + "*" * any(results[n].values()) for n in lost))

    costs = lambda column: {
        name: [row[name][column] if row.get(name) else np.inf for row in results.values()]
        for name in ["jaxqn", *PEERS]
    }
    plots.profiles(
        {"Evaluations": costs(0), "Time, compiled": costs(1)}, flags.figures / "cutest.png"
    )


if __name__ == "__main__":
    main()

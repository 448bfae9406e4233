"""The default solver against its peers, on 190 unconstrained CUTEst problems.

Solved: max|g| ≤ max(1e-6, 1e-12·max|g₀|) within 5,000 evaluations, with f no higher than at the
start. cutest_peers.csv names the problems, and has another run's counts as a cross-check.
"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import contest, cutest_problems, harness, plots, solvers
from benchmarks.cutest_problems import LISTED

CROSS_CHECK = {
    "SciPy L-BFGS-B": "scipy_lbfgsb",
    "optax L-BFGS": "optax_lbfgs",
    "optimistix LBFGS": "optimistix_lbfgs",
    "jaxopt LBFGS": "jaxopt_lbfgs",
    "CG_DESCENT": "cg_descent",
}
PEERS = [*solvers.LIMITED_MEMORY, *solvers.ON_HOST]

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


def summary(rows, peer):
    evaluations, time = (contest.ratios(rows, "jaxqn", peer, column) for column in (0, 1))
    solved = sum(bool(row.get(peer)) for row in rows)
    mean = harness.geometric_mean
    return [peer, solved, mean(evaluations), float(np.median(evaluations)), 1 / mean(time)]


def main():
    flags = harness.options(__doc__)
    results = harness.resumable(
        "cutest", flags, list(LISTED)[1:3] if flags.quick else LISTED, measure
    )
    for row in results.values():
        row["fastest JAX peer on each"] = contest.fastest(row, solvers.LIMITED_MEMORY)

    for split in ("tune", "check", "all"):
        rows = [row for name, row in results.items() if split in ("all", LISTED[name]["split"])]
        header = [
            f"{split}: {len(rows)}",
            "Solved",
            "jaxqn's evaluations / theirs",
            "Median",
            "Their time / jaxqn's",
        ]
        harness.table(
            header, [summary(rows, peer) for peer in ["jaxqn", *PEERS, "fastest JAX peer on each"]]
        )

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

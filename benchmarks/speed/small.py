"""One small solve, to max|g| ≤ 1e-6: its run time beside the peers."""

import jaxqn
from benchmarks.common import contest, harness, solvers

PROBLEMS = [
    ("Ext. Rosenbrock", 2),
    ("Ext. Beale", 2),
    ("Ext. Wood", 4),
    ("Gen. Rosenbrock", 10),
    ("Ext. Powell", 12),
    ("ENGVAL1", 20),
    ("Ext. Trigonometric", 30),
    ("TRIDIA", 50),
]
MIDDLE = [
    ("ENGVAL1", 20),
    ("Gen. Rosenbrock", 40),
    ("TRIDIA", 70),
    ("EDENSCH", 100),
    ("TRIDIA", 150),
]
PEERS = [*solvers.COMPILED, *solvers.ON_HOST]


def main():
    flags = harness.options(__doc__, middle={"action": "store_true", "help": "n from 20 to 150"})
    chosen = MIDDLE if flags.middle else PROBLEMS
    problems = [jaxqn.problems.get(*row) for row in chosen[: 1 if flags.quick else None]]
    lines, speedups = [], []
    for p in problems:
        row = contest.contest(
            p.fun, p.x0, 1e-6, 5000, contest.OURS | solvers.COMPILED, solvers.ON_HOST, burst=10
        )
        best = contest.fastest(row, PEERS)
        name = next(name for name, outcome in row.items() if outcome is best)
        speedups.append(best[1] / row["jaxqn"][1])
        lines.append(
            [p.name, p.n, row["jaxqn"][0], row["jaxqn"][1] * 1e6, name, best[0], speedups[-1]]
        )
    lines.append(["geometric mean", *[None] * 5, harness.geometric_mean(speedups)])
    harness.table(
        [
            "Function",
            "n",
            "jaxqn's evaluations",
            "jaxqn's time, µs",
            f"The fastest of {len(PEERS)} peers",
            "Its evaluations",
            "Its time / jaxqn's",
        ],
        lines,
    )


if __name__ == "__main__":
    main()

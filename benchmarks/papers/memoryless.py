"""The memoryless SR1 paper's 730 runs: 73 functions at n = 1000, 2000, …, 10000, to ‖g‖ ≤ 1e-5.

The paper names neither its functions nor a budget. These are 73 of the 86 scalable functions that
are bounded below, evenly spaced in their list, and the budget is 2,000 iterations.
"""

import numpy as np

import jaxqn
from benchmarks import harness, plots
from benchmarks.papers import runner

METHODS = ["mmsr1", "mmbfgs", "frscg"]


def main():
    flags = harness.options(__doc__)
    bounded = [n for n in jaxqn.problems.names("memoryless") if not jaxqn.problems.get(n).unbounded]
    names = [
        bounded[i]
        for i in np.linspace(0, len(bounded) - 1, 4 if flags.quick else 73).round().astype(int)
    ]
    runs = [(name, n) for n in range(1000, 1001 if flags.quick else 10_001, 1000) for name in names]
    measure = lambda key: runner.solve(names, *key[1:], method=key[0], gtol=1e-5, max_iter=2000)
    results = harness.resumable(
        "memoryless", flags, [(m, *run) for run in runs for m in METHODS], measure
    )
    rows = {method: [results[method, *run] for run in runs] for method in METHODS}

    harness.table(
        ["Method", f"Solved of {len(runs)}"],
        [[m, f"{runner.solved(r) / len(runs):.0%}"] for m, r in rows.items()],
    )
    harness.table(
        [
            "mmsr1 over",
            "Both solve",
            "Iterations, geometric",
            "Evaluations, geometric",
            "Iterations, arithmetic",
            "Evaluations, arithmetic",
        ],
        [[other, *runner.compare(rows["mmsr1"], rows[other])] for other in METHODS[1:]],
    )
    panels = {"Iterations": runner.costs(rows, 0), "Evaluations": runner.costs(rows, 1)}
    plots.profiles(panels, flags.figures / "memoryless.png")


if __name__ == "__main__":
    main()

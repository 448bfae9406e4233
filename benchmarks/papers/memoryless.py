"""The memoryless SR1 paper's 730 runs: 73 functions at n = 1000, 2000, …, 10000, to ‖g‖ ≤ 1e-5.

The paper names neither its functions nor a budget. These are 73 of the 86 scalable functions that
are bounded below, evenly spaced in their list, and the budget is 2,000 iterations.

There are three protocols. "weak Wolfe" gives all three methods one line search, with the
conditions that the paper specifies, a unit first trial and c2 = 0.9. "strong Wolfe" changes only
the conditions. "tuned" also gives each method its own first trial and c2. `auto` has its defaults.
"""

import dataclasses

import numpy as np

import jaxqn
from benchmarks.common import harness, plots
from benchmarks.papers import runner
from jaxqn._methods import BY_NAME

RIVALS = ["mmbfgs", "frscg", "auto"]
METHODS = ["mmsr1", *RIVALS]
PROTOCOLS = ["weak Wolfe", "strong Wolfe", "tuned"]

# The paper's shares solved, and its tables 1 and 2 in the order of `runner.RATIOS`.
CLAIMED_SOLVED = ["80%", "70%", "72%", None]
CLAIMED = {"mmbfgs": [0.56, 0.80, 0.67, 0.88], "frscg": [0.43, 0.46, 0.51, 0.58]}


def setting(protocol, method):
    """(method, first trial, c2, strong). Protocols that agree on it share their runs."""
    if method == "auto":
        return (method,)
    if protocol == "tuned":
        return method, BY_NAME[method].first_trial, BY_NAME[method].c2, True
    return method, "unit", 0.9, protocol == "strong Wolfe"


def options(method, first_trial=None, c2=None, strong=None):
    if method == "auto":
        return {}
    return {
        "method": dataclasses.replace(BY_NAME[method], first_trial=first_trial),
        "line_search": jaxqn.Zoom(c2=c2, strong=strong),
    }


def main():
    flags = harness.options(__doc__)
    bounded, protocols = runner.scalable(), PROTOCOLS[: 1 if flags.quick else None]
    chosen = np.linspace(0, len(bounded) - 1, 4 if flags.quick else 73).round().astype(int)
    names = [bounded[i] for i in chosen]
    sizes = range(1000, 1001 if flags.quick else 10_001, 1000)
    runs = [(name, n) for n in sizes for name in names]
    settings = dict.fromkeys(setting(p, method) for p in protocols for method in METHODS)
    measure = lambda key: runner.solve(
        names, *key[1:], gtol=1e-5, max_iter=2000, **options(*key[0])
    )
    keys = [(how, *run) for run in runs for how in settings]
    results = harness.resumable("memoryless", flags, keys, measure)
    rows = {
        p: {method: [results[setting(p, method), *run] for run in runs] for method in METHODS}
        for p in protocols
    }

    harness.table(
        [f"Solved of {len(runs)}", *(f"`{method}`" for method in METHODS)],
        [["The paper's claim", *CLAIMED_SOLVED]]
        + [[p, *(f"{runner.solved(r) / len(runs):.0%}" for r in rows[p].values())] for p in rows],
    )
    lines = []
    for rival in RIVALS:
        if rival in CLAIMED:
            lines.append([f"`{rival}`", "The paper's claim", None, *CLAIMED[rival]])
        lines += [
            [f"`{rival}`", p, *runner.compare(rows[p]["mmsr1"], rows[p][rival])] for p in rows
        ]
    harness.table(["`mmsr1` relative to", "Protocol", "Both solve", *runner.RATIOS], lines)
    panels = {
        f"{measured}, weak Wolfe": runner.costs(rows["weak Wolfe"], column)
        for column, measured in enumerate(["Iterations", "Evaluations"])
    }
    plots.profiles(panels, flags.figures / "memoryless.png")


if __name__ == "__main__":
    main()

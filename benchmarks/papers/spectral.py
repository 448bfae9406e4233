"""The spectral BFGS paper's 260 runs: ‖g‖ ≤ 1e-7 in at most 1000n iterations, from H₀ = I.

Two protocols. "common": one line search for all, with a unit first trial and c2 = 0.9.
"tuned": each method's own best first trial and c2.
"""

import dataclasses

import jaxqn
from benchmarks import harness, plots
from benchmarks.papers import runner

METHODS = {
    "bfgs": jaxqn.BFGS(scale_initial=False),
    "sqn-ei": jaxqn.SQNEI(),
    "sqn-ev-iv": jaxqn.SQNEvIv(),
    "sqn-lc": jaxqn.SQNLC(),
    "sqn-ev-iv, step 6": jaxqn.SQNEvIv(step_6=True),
}
NAMES = jaxqn.problems.names("spectral")


def sizes(row):
    if row < 3:
        return [2]
    return [2, 3, 4, 10, 15] if NAMES[row] == "Diagonal 2" else [2, 4, 6, 8, 15, 30]


RUNS = [(row, n) for row in range(len(NAMES)) for n in sizes(row)]


def measure(key):
    protocol, name, row, n = key
    if NAMES[row] == "DQDRTIC" and n == 2:
        return [1, 1, 0.0]  # an empty sum: every method stops at once
    method, line_search = METHODS[name], None
    if protocol == "common":
        method, line_search = dataclasses.replace(method, first_trial="unit"), jaxqn.Zoom(c2=0.9)
    names = [NAMES[r] for r, size in RUNS if size == n and (NAMES[r], n) != ("DQDRTIC", 2)]
    options = {"method": method, "line_search": line_search, "gtol": 1e-7, "max_iter": 1000 * n}
    return runner.solve(names, NAMES[row], n, timed=protocol == "common", **options)


def main():
    flags = harness.options(__doc__)
    runs = [run for run in RUNS if run[1] == 3] if flags.quick else RUNS
    keys = [
        (protocol, name, *run)
        for protocol in ("common", "tuned")
        for run in runs
        for name in METHODS
    ]
    results = harness.resumable("spectral", flags, keys, measure)
    by_method = lambda protocol: {
        name: [results[protocol, name, *run] for run in runs] for name in METHODS
    }
    for protocol in ("common", "tuned"):
        rows = by_method(protocol)
        harness.table(
            [
                f"{protocol}: {len(runs)} runs",
                "Solved",
                "Iterations / bfgs",
                "Evaluations / bfgs",
                "Iterations / sqn-lc",
            ],
            [
                [
                    name,
                    runner.solved(own),
                    *runner.compare(own, rows["bfgs"])[1:3],
                    runner.compare(own, rows["sqn-lc"])[1],
                ]
                for name, own in rows.items()
            ],
        )

    without = by_method("common")
    stopping = without.pop("sqn-ev-iv, step 6")
    with_step_6 = without | {"sqn-ev-iv": stopping}
    panels = {
        f"{measured}, {label} step 6": runner.costs(rows, column)
        for label, rows in (("with", with_step_6), ("without", without))
        for measured, column in (("Iterations", 0), ("Time", 2))
    }
    plots.profiles(panels, flags.figures / "spectral.png")


if __name__ == "__main__":
    main()

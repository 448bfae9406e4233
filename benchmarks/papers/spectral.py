"""The spectral BFGS paper's 260 runs: ‖g‖ ≤ 1e-7 in at most 1000n iterations, from H₀ = I.

Two protocols. "common": one line search for all, with a unit first trial and c2 = 0.9.
"tuned": each method's own best first trial and c2. `auto` always runs with its defaults.
"""

import dataclasses

import jaxqn
from benchmarks.common import harness, plots
from benchmarks.papers import runner

STOPPING = "sqn-ev-iv, step 6"
METHODS = {
    "bfgs": jaxqn.BFGS(scale_initial=False),
    "sqn-ei": jaxqn.SQNEI(),
    "sqn-ev-iv": jaxqn.SQNEvIv(),
    "sqn-lc": jaxqn.SQNLC(),
    STOPPING: jaxqn.SQNEvIv(step_6=True),
    "auto": "auto",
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
    if protocol == "common" and name != "auto":
        method, line_search = dataclasses.replace(method, first_trial="unit"), jaxqn.Zoom(c2=0.9)
    names = [NAMES[r] for r, size in RUNS if size == n and (NAMES[r], n) != ("DQDRTIC", 2)]
    options = {"method": method, "line_search": line_search, "gtol": 1e-7, "max_iter": 1000 * n}
    return runner.solve(names, NAMES[row], n, timed=protocol == "common", **options)


def report(protocol, rows):
    """All runs, and then those that Ev-Iv solves with step 6, where the paper calls it best."""
    survived = [i for i, run in enumerate(rows[STOPPING]) if run]
    fewest = {
        i: min(own[i][0] for name, own in rows.items() if own[i] and name != "auto")
        for i in survived
    }
    harness.table(
        [
            f"Protocol: {protocol}",
            f"Solved of {len(rows['bfgs'])}",
            "Iterations relative to `bfgs`",
            "Evaluations relative to `bfgs`",
            f"Iterations in all, on the {len(survived)} runs that step 6 allows",
            "Of those runs, with no more iterations than the paper's best",
        ],
        [
            [
                f"`{name}`",
                runner.solved(own),
                *runner.compare(own, rows["bfgs"])[1:3],
                sum(own[i][0] for i in survived) if all(own[i] for i in survived) else None,
                sum(bool(own[i]) and own[i][0] <= fewest[i] for i in survived),
            ]
            for name, own in rows.items()
        ],
    )


def main():
    flags = harness.options(__doc__)
    runs = [run for run in RUNS if run[1] == 3] if flags.quick else RUNS
    protocols = ["common", "tuned"][: 1 if flags.quick else None]
    keys = [(protocol, name, *run) for protocol in protocols for run in runs for name in METHODS]
    results = harness.resumable("spectral", flags, keys, measure)
    by_method = lambda protocol: {
        name: [results[protocol, name, *run] for run in runs] for name in METHODS
    }
    for protocol in protocols:
        report(protocol, by_method(protocol))

    without = by_method("common")
    stopping = without.pop(STOPPING)
    with_step_6 = without | {"sqn-ev-iv": stopping}
    panels = {
        f"{measured}, {label} step 6": runner.costs(rows, column)
        for label, rows in (("with", with_step_6), ("without", without))
        for measured, column in (("Iterations", 0), ("Time", 2))
    }
    plots.profiles(panels, flags.figures / "spectral.png")


if __name__ == "__main__":
    main()

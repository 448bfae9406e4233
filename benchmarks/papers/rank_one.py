"""The rank-one paper's 56 rows, to ‖g‖ ≤ 1e-5, and a sweep of ψ.

When Powell's test fires, the paper's step 9 says only "go to step (3)". Both readings are run:
that H is reset, and that it is kept, in which case the test changes nothing.

rank_one_printed.csv is Table 3.I of Mustafa (2023), doi:10.25271/sjuoz.2023.11.2.1049.
The paper states no budget. Here it is 2,500 iterations, above its largest count.
"""

import csv
from pathlib import Path

import jaxqn
from benchmarks.common import harness
from benchmarks.papers import runner

NAMES = jaxqn.problems.names("rank-one")
READINGS = ["H reset", "H kept"]
SWEEP = [0.1, 0.5, 0.9, 1.0, 1.1, 2.0, 10.0]
SWEEP_UP_TO = 100  # at n = 2000 one run can take a minute
PSI = jaxqn.PsiSR1().psi


def printed():
    def counts(row, method):
        cells = row[f"{method}_iterations"], row[f"{method}_evaluations"]
        return [int(cell) for cell in cells] if all(cells) else None

    with Path(__file__).with_name("rank_one_printed.csv").open() as file:
        rows = {(row["name"], int(row["n"])): row for row in csv.DictReader(file)}
    return ({key: counts(row, method) for key, row in rows.items()} for method in ("sr1", "new"))


def measure(key):
    """`which` is "auto", "sr1" or a ψ. SR1 takes the line search of its rival, as in the paper."""
    which, reading, name, n = key
    new = jaxqn.PsiSR1(powell_restart=reading == "H reset")
    options = {"line_search": jaxqn.Zoom(c2=new.c2)}
    if which == "auto":
        options = {}
    elif which == "sr1":
        options["method"] = jaxqn.SR1(
            powell_restart=new.powell_restart, first_trial=new.first_trial
        )
    else:
        options["method"] = jaxqn.PsiSR1(powell_restart=new.powell_restart, psi=which)
    return runner.solve(NAMES, name, n, gtol=1e-5, max_iter=2500, **options)


def main():
    flags = harness.options(__doc__)
    old, new = printed()
    rows = [row for row in old if row[1] == 5 or not flags.quick]
    swept = [row for row in rows if row[1] <= SWEEP_UP_TO]
    readings, sweep = (READINGS[:1], [PSI]) if flags.quick else (READINGS, SWEEP)
    columns = [(which, reading) for reading in readings for which in ("sr1", PSI)] + [("auto", "")]
    keys = [(*column, *row) for column in columns for row in rows]
    keys += [(psi, r, *row) for r in readings for psi in sweep if psi != PSI for row in swept]
    results = harness.resumable("rank-one", flags, keys, measure)
    runs = lambda which, reading, rows=rows: [results[which, reading, *row] for row in rows]

    def versus(title, pairs):
        harness.table(
            [title, "Solved", "SR1 solved", *runner.RATIOS],
            [
                [name, *map(runner.solved, pair), *runner.compare(*pair)[1:]]
                for name, pair in pairs.items()
            ],
        )

    versus(
        f"Relative to SR1, on {len(rows)} rows",
        {"The paper's table": ([new[row] for row in rows], [old[row] for row in rows])}
        | {f"`psi-sr1`, both with {r}": (runs(PSI, r), runs("sr1", r)) for r in readings}
        | {
            "`psi-sr1` with H reset, SR1 with H kept": (
                runs(PSI, "H reset"),
                runs("sr1", readings[-1]),
            )
        }
        | {f"`auto`, SR1 with {r}": (runs("auto", ""), runs("sr1", r)) for r in readings},
    )
    versus(
        f"Relative to SR1, on {len(swept)} rows",
        {
            f"ψ = {psi:g}, {r}": (runs(psi, r, swept), runs("sr1", r, swept))
            for r in readings
            for psi in sweep
        },
    )
    shown = lambda run: run and f"{run[0]} / {run[1]}"
    titles = [f"{method}, {r}" for r in readings for method in ("SR1", "`psi-sr1`")]
    harness.table(
        ["Function", "n", "Printed SR1", "Printed new", *titles, "`auto`"],
        [
            [*row, *map(shown, (old[row], new[row], *(results[*c, *row] for c in columns)))]
            for row in rows
        ],
    )


if __name__ == "__main__":
    main()

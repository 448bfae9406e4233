"""The rank-one paper's 56 rows, to ‖g‖ ≤ 1e-5 with Powell's restart, and a sweep of ψ.

rank_one_printed.csv is Table 3.I of Mustafa (2023), doi:10.25271/sjuoz.2023.11.2.1049.
The paper states no budget. Here it is 2,500 iterations, above its largest count.
"""

import csv
from pathlib import Path

import jaxqn
from benchmarks import harness
from benchmarks.papers import runner

NAMES = jaxqn.problems.names("rank-one")
SWEEP = [0.1, 0.5, 0.9, 1.0, 1.1, 2.0, 10.0]
SWEEP_UP_TO = 100  # at n = 2000 one run can take a minute


def printed():
    def counts(row, method):
        cells = row[f"{method}_iterations"], row[f"{method}_evaluations"]
        return [int(cell) for cell in cells] if all(cells) else None

    with Path(__file__).with_name("rank_one_printed.csv").open() as file:
        return {
            (r["name"], int(r["n"])): (counts(r, "sr1"), counts(r, "new"))
            for r in csv.DictReader(file)
        }


def measure(key):
    psi, name, n = key
    method = jaxqn.SR1() if psi is None else jaxqn.PsiSR1(psi=psi)
    return runner.solve(NAMES, name, n, method=method, gtol=1e-5, max_iter=2500)


def main():
    flags = harness.options(__doc__)
    paper, default = printed(), jaxqn.PsiSR1().psi
    rows = [row for row in paper if row[1] == 5 or not flags.quick]
    swept, sweep = (
        [row for row in rows if row[1] <= SWEEP_UP_TO],
        [default] if flags.quick else SWEEP,
    )
    keys = [(psi, *row) for psi in (None, default) for row in rows]
    keys += [(psi, *row) for psi in sweep if psi != default for row in swept]
    results = harness.resumable("rank-one", flags, keys, measure)
    column = lambda psi, rows: [results[psi, *row] for row in rows]

    shown = lambda run: run and f"{run[0]} / {run[1]}"
    harness.table(
        ["Function", "n", "Printed SR1", "Printed new", "`sr1`", "`psi-sr1`"],
        [
            [*row, *map(shown, (*paper[row], results[None, *row], results[default, *row]))]
            for row in rows
        ],
    )
    lines = {"printed": ([paper[row][1] for row in rows], [paper[row][0] for row in rows])}
    lines[f"ψ = {default:g}, all rows"] = column(default, rows), column(None, rows)
    lines |= {
        f"ψ = {psi:g}, n ≤ {SWEEP_UP_TO}": (column(psi, swept), column(None, swept))
        for psi in sweep
    }
    harness.table(
        [
            "New / SR1",
            "Solved",
            "SR1 solved",
            "Iterations, geometric",
            "Evaluations, geometric",
            "Iterations, totals",
            "Evaluations, totals",
        ],
        [
            [name, *map(runner.solved, pair), *runner.compare(*pair)[1:]]
            for name, pair in lines.items()
        ],
    )


if __name__ == "__main__":
    main()

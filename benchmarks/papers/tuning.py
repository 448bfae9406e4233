"""The same tuning for every method: a grid of first trials and c2, and a table of the winners.

The score is the geometric mean of the evaluations to ‖g‖ ≤ 1e-6 on every fourth scalable
function at n = 12, from its start and from three shaken starts. A failure counts as 5,000.
"""

import dataclasses
import itertools

import jax
import numpy as np

import jaxqn
from benchmarks.common import harness
from benchmarks.papers.runner import any_of
from jaxqn._methods import BY_NAME

FIRST_TRIALS = ["unit", "capped", "decrease", "length"]
C2 = [0.1, 0.4, 0.9]
BUDGET = 5000


def measure(key):
    name, first_trial, c2 = key
    problems = map(jaxqn.problems.get, jaxqn.problems.names("memoryless")[::4])
    starts = {p.name: p.x0 for p in problems if not p.unbounded}
    method = dataclasses.replace(BY_NAME[name], first_trial=first_trial)
    options = {
        "method": method,
        "line_search": jaxqn.Zoom(c2=c2),
        "gtol": 1e-6,
        "norm": 2,
        "max_evals": BUDGET,
    }
    shakes = np.random.default_rng(0).normal(size=(4, 12)) * np.array([0, 0.1, 0.1, 0.1])[:, None]
    results = [
        jaxqn.minimize(any_of(tuple(starts)), np.array(x0) + shake, index, has_grad=True, **options)
        for index, x0 in enumerate(starts.values())
        for shake in shakes
    ]
    return harness.geometric_mean(int(r.nfev) if int(r.status) == 0 else BUDGET for r in results)


def main():
    flags = harness.options(__doc__)
    jax.config.update("jax_disable_most_optimizations", True)  # the time goes on compiling
    grid = list(itertools.product(FIRST_TRIALS, C2))[: 2 if flags.quick else None]
    names = list(BY_NAME)[: 1 if flags.quick else None]
    scores = harness.resumable(
        "tuning", flags, [(name, *cell) for name in names for cell in grid], measure
    )
    rows = []
    for name in names:
        best = min(grid, key=lambda cell, name=name: scores[name, *cell])
        default = BY_NAME[name].first_trial, BY_NAME[name].c2
        score = scores.get((name, *default), np.nan)  # the quick grid may lack the default
        rows.append([f"`{name}`", *default, score, f"{score / scores[name, *best] - 1:.0%}", *best])
    header = [
        "Method",
        "First trial",
        "c2",
        "Score",
        "Above its best",
        "Best first trial",
        "Best c2",
    ]
    harness.table(header, sorted(rows, key=lambda row: row[3]))


if __name__ == "__main__":
    main()

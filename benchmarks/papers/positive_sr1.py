"""The two examples of the positive-definite SR1 paper, with exact steps and its tolerances.

Two examples cannot rank methods, so each also runs with its own line search on the scalable
functions at n = 12, to ‖g‖ ≤ 1e-6 in at most 2,000 iterations.
"""

import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks.common import harness
from benchmarks.papers import runner

EXACT = jaxqn.Zoom(c1=1e-13, c2=1e-12)
METHODS = ["pd-sr1", "sr1", "auto"]


def example(key):
    number, method = key
    fred = jaxqn.problems.get("Fred", 2)  # the paper gives no start: this is the usual one
    fun, x0, gtol = {
        1: (lambda x: (1 - x[0]) ** 2 + (x[1] - x[0]) ** 2, jnp.array([0, -0.5]), 5e-3),
        2: (fred.fun, fred.x0, 5e-4),
    }[number]
    options = {"method": method, "line_search": EXACT, "gtol": gtol, "norm": 2}
    first, end = (jaxqn.minimize(fun, x0, max_iter=k, **options) for k in (1, 1000))
    shown = lambda a: str((np.asarray(a).round(4) + 0).tolist())
    return [
        shown(first.hess_inv()),
        int(end.nit),
        int(end.nrestart),
        shown(end.x),
        f"{end.fun:.3f}",
    ]


def main():
    flags = harness.options(__doc__)
    methods, names = METHODS[: 2 if flags.quick else None], runner.scalable()
    keys = [(number, method) for number in (1, 2)[: 1 if flags.quick else 2] for method in methods]
    rows = harness.resumable("positive-sr1", flags, keys, example)
    harness.table(
        ["Example", "Method", "H after one step", "Iterations", "Restarts", "x", "f"],
        [[number, f"`{method}`", *row] for (number, method), row in rows.items()],
    )
    printed = jaxqn.problems.get("Fred", 2).fun(jnp.array([10.8384, 3.8545]))
    print(f"At the paper's answer to Example 2, f = {printed:.1f}.\n")

    names = names[: 2 if flags.quick else None]
    measure = lambda key: runner.solve(names, key[1], 12, method=key[0], gtol=1e-6, max_iter=2000)
    keys = [(method, name) for method in methods for name in names]
    results = harness.resumable("positive-sr1-functions", flags, keys, measure)
    runs = {method: [results[method, name] for name in names] for method in methods}
    harness.table(
        ["Relative to `sr1`", f"Solved of {len(names)}", *runner.RATIOS],
        [
            [f"`{method}`", runner.solved(own), *runner.compare(own, runs["sr1"])[1:]]
            for method, own in runs.items()
        ],
    )


if __name__ == "__main__":
    main()

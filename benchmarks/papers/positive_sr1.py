"""The two examples of the positive-definite SR1 paper, with exact steps and its tolerances."""

import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks import harness

EXACT = jaxqn.Zoom(c1=1e-13, c2=1e-12)
METHODS = {"pd-sr1": jaxqn.PDSR1(), "sr1": jaxqn.SR1(powell_restart=False)}


def measure(key):
    example, name = key
    fred = jaxqn.problems.get("Fred", 2)  # the paper's start is lost: this is the usual one
    fun, x0, gtol = {
        1: (lambda x: (1 - x[0]) ** 2 + (x[1] - x[0]) ** 2, jnp.array([0, -0.5]), 5e-3),
        2: (fred.fun, fred.x0, 5e-4),
    }[example]
    options = {"method": METHODS[name], "line_search": EXACT, "gtol": gtol, "norm": 2}
    first, end = (jaxqn.minimize(fun, x0, max_iter=k, **options) for k in (1, 1000))
    shown = lambda a: str((np.asarray(a).round(4) + 0).tolist())
    return [
        shown(first.hess_inv()),
        int(end.nit),
        int(end.nrestart),
        shown(end.x),
        round(float(end.fun), 4),
    ]


if __name__ == "__main__":
    flags = harness.options(__doc__)
    keys = [(example, name) for example in (1, 2)[: 1 if flags.quick else 2] for name in METHODS]
    rows = harness.resumable("positive-sr1", flags, keys, measure)
    harness.table(
        ["Example", "Method", "H₁", "Iterations", "Restarts", "x", "f"],
        [[*k, *row] for k, row in rows.items()],
    )
    printed = jaxqn.problems.get("Fred", 2).fun(jnp.array([10.8384, 3.8545]))
    print(f"At the paper's answer to Example 2, f = {printed:.1f}.")

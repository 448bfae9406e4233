"""4,096 starts, to max|g| ≤ 1e-6, beside the peers under `vmap` and under `lax.map`.

Every solver gets the same one device and at most 500 evaluations a start.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks.common import harness, solvers
from benchmarks.problems import fits

BUDGET = 500

# Under `vmap`, one failed line search of jaxopt's holds every lane up for minutes.
VMAPPED = [name for name in solvers.COMPILED if "jaxopt" not in name]

# A peer that gives up on many starts has not done the same work.
ENOUGH = 0.9


def cases():
    rosenbrock = jaxqn.problems.get("Gen. Rosenbrock").fun
    loss, y = fits.decay_curve()
    return {
        "Rosenbrock, n = 2": (rosenbrock, 2, -2, 2),
        "Himmelblau, n = 2": (jaxqn.problems.get("Ext. Himmelblau").fun, 2, -5, 5),
        "drug decay fit, n = 4": (lambda p: loss(p, y), 4, 0, 3),
        "Rosenbrock, n = 10": (rosenbrock, 10, -2, 2),
    }


def share_solved(fun, x):
    return float(jnp.mean(jnp.max(jnp.abs(jax.vmap(jax.grad(fun))(x)), 1) <= 1e-6))


def measure(fun, starts):
    one = lambda solver: lambda x0: solver(fun, x0, 1e-6, BUDGET)[0]
    options = {"gtol": 1e-6, "max_evals": BUDGET, "devices": jax.devices()[:1]}
    programs = {
        "multistart": lambda s: jaxqn.multistart(fun, s, **options).runs.x,
        "vmap(minimize)": jax.vmap(one(solvers.ours)),
    }
    for name, solver in solvers.COMPILED.items():
        programs[f"{name}, map"] = functools.partial(jax.lax.map, one(solver))
        if name in VMAPPED:
            programs[f"{name}, vmap"] = jax.vmap(one(solver))
    seconds, outputs = harness.race(harness.compile_all(programs, starts), 10, 0.5)
    return seconds, {name: share_solved(fun, x) for name, x in outputs.items()}


def main():
    flags = harness.options(__doc__)
    rows = []
    for name, (fun, n, low, high) in list(cases().items())[: 1 if flags.quick else None]:
        starts = np.random.default_rng(0).uniform(low, high, (64 if flags.quick else 4096, n))
        seconds, solved = measure(fun, jnp.asarray(starts))
        peers = [k for k in seconds if "," in k and solved[k] >= ENOUGH * solved["multistart"]]
        best = min(peers, key=seconds.get)
        vmapped = min(seconds[k] for k in peers if k.endswith("vmap"))
        own = seconds["multistart"]
        shares = f"{solved['multistart']:.1%}, {solved[best]:.1%}"
        rows.append(
            [
                name,
                own * 1e3,
                vmapped / own,
                vmapped / seconds["vmap(minimize)"],
                seconds[best] / own,
                best,
                shares,
            ]
        )
    rows.append(
        [
            "geometric mean",
            None,
            *(harness.geometric_mean(r[i] for r in rows) for i in (2, 3, 4)),
            None,
            None,
        ]
    )
    header = [
        "Function",
        "`multistart`, ms",
        "Fastest peer under `vmap` / `multistart`",
        "Fastest peer under `vmap` / `vmap(minimize)`",
        "Fastest peer of all / `multistart`",
        "That peer",
        "Starts solved by jaxqn, and by that peer",
    ]
    harness.table(header, rows)


if __name__ == "__main__":
    main()

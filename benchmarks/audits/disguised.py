"""An audit of `success` on problems with known minima, in the units that raw data come in.

An answer is right if f there, in higher precision, is above the known minimum by at most 100
times what rounding in the audited dtype explains, as `audits.success` defines that. On a convex
problem any other success is false. On the rest it is
  another local minimum, if SciPy finds nothing lower from there in the problem's own units;
  a plateau, if it does, but the true gradient and Hessian there promise nothing;
  and otherwise false.
"""

import collections
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks.audits import success as of_success
from benchmarks.common import harness
from benchmarks.problems import regressions, strd

MORE = 100
DTYPES = ("float32", "float64")
SEEDS = {2: 4, 5: 4, 20: 4, 100: 2, 300: 1, 1000: 1}  # for each n
VERDICTS = ["right", "local minimum", "plateau", "false success", "failed", "failed, though right"]


def verdict(success, excess):
    if success:
        return "right" if excess <= MORE else "false success"
    return "failed, though right" if excess <= MORE else "failed"


def regression(key, **options):
    family, disguise, n, dtype, seed = key
    problem = regressions.draw(*key)
    with harness.default_dtype(dtype):
        result = jaxqn.minimize(regressions.objective, jnp.zeros(n), tuple(problem), **options)
    x = np.asarray(result.x, float)
    rounding = of_success.rounding(problem.value, 0 * x, x, float(result.fun), dtype)
    excess = float((problem.value(x) - problem.least()) / rounding)
    return [verdict(result.success, excess), int(result.status), int(result.nfev), excess]


def nonconvex(load, dtype, disguises=3):
    """Rows for a problem from each start, with x = units·(u − offsets) and f in a random unit."""
    with harness.default_dtype(dtype):
        fun, starts, least = load()
        disguised = lambda x, units, offsets, unit: unit * fun(x / units + offsets)
        rng, decades, runs = np.random.default_rng(0), regressions.DECADES[dtype][0], []
        for start, kind in itertools.product(np.asarray(starts, dtype), range(disguises)):
            units = 10 ** rng.uniform(-decades, decades, start.size) if kind else start * 0 + 1
            offsets = start * (kind == 2)  # so that it starts at zero
            args = units.astype(dtype), offsets, np.dtype(dtype).type(10 ** rng.uniform(-4, 4))
            result = jaxqn.minimize(disguised, args[0] * (start - offsets), args)
            u = np.asarray(result.x, float) / args[0] + offsets
            runs.append((start, offsets, u, float(result.fun) / float(args[2]), result))

    fun = load()[0]
    value_and_grad, hessian, rows = jax.jit(jax.value_and_grad(fun)), jax.jit(jax.hessian(fun)), []
    value = lambda x, offsets=0: float(value_and_grad(np.asarray(x + offsets, float))[0])
    for start, offsets, u, f, result in runs:
        shifted = lambda x, offsets=offsets: value(x, offsets)
        rounding = max(
            of_success.rounding(value, start, u, f, dtype),
            of_success.rounding(shifted, start - offsets, u - offsets, f, dtype),
        )
        excess = (value(u) - least) / rounding
        found = verdict(result.success, excess)
        if found == "false success":
            if value(u) - of_success.lowest_from(value_and_grad, u) <= MORE * rounding:
                found = "local minimum"
            elif promised(value_and_grad(u)[1], hessian(u), u) <= MORE * rounding:
                found = "plateau"
        rows.append([found, int(result.status), int(result.nfev), excess])
    jax.clear_caches()
    return rows


def promised(g, A, x):
    """The gain of a Newton step, or of changing x by a tenth along negative curvature."""
    scale = np.abs(np.diag(A)) ** -0.5
    scale = np.where(np.isfinite(scale), scale, 0)
    values, vectors = np.linalg.eigh(scale[:, None] * np.asarray(A) * scale)
    reach = 0.1 / np.max(np.abs(scale * vectors[:, 0]) / (np.abs(x) + 1e-300))
    newton = np.sum((scale * g @ vectors) ** 2 / np.maximum(np.abs(values), 1e-15)) / 2
    return max(newton, -(values[0] + 1e-14) * reach**2 / 2 if np.isfinite(reach) else 0)


def library(name):
    problem = jaxqn.problems.get(name)
    return problem.fun, [problem.x0], problem.f_min


def nist(folder, name):
    data = strd.load(folder, name)
    # The certified sum has 11 digits.
    least = data.sum_of_squares * (1 + 1e-10) + 1e-30
    return lambda b: jnp.sum(data.residuals(b) ** 2), data.starts, least


def main():
    flags = harness.options(
        __doc__,
        nist={
            "type": Path,
            "help": "the folder of NIST's .dat files; without it they are left out",
        },
        only={"choices": ["regressions", "NIST", "jaxqn.problems"]},
    )
    cut = slice(2 if flags.quick else None)
    convex = [
        (family, disguise, n, dtype, seed)
        for dtype in DTYPES
        for n, seeds in SEEDS.items()
        for family, disguise, seed in itertools.product(
            regressions.FAMILIES, regressions.DISGUISES, range(seeds)
        )
    ]
    problems = map(jaxqn.problems.get, jaxqn.problems.names())
    known = [p.name for p in problems if p.f_min is not None and not p.unbounded]
    sets = {
        "regressions": (convex, lambda key: [regression(key)]),
        "NIST": (
            list(itertools.product(strd.MODELS if flags.nist else [], DTYPES)),
            lambda key: nonconvex(lambda: nist(flags.nist, key[0]), key[1]),
        ),
        "jaxqn.problems": (
            list(itertools.product(known, DTYPES)),
            lambda key: nonconvex(lambda: library(key[0]), key[1]),
        ),
    }
    summary, wrong = [], []
    for name, (keys, measure) in sets.items():
        if flags.only not in (None, name):
            continue
        results = harness.resumable(f"disguised-{name}", flags, keys[cut], measure)
        for dtype in DTYPES:
            rows = [row for key, rows in results.items() if dtype in key for row in rows]
            counts = collections.Counter(row[0] for row in rows)
            evaluations = harness.geometric_mean(row[2] for row in rows)
            summary.append([name, dtype, len(rows), *(counts[v] for v in VERDICTS), evaluations])
        wrong += [
            [*map(str, (key, run)), found, jaxqn.Status(status).name, nfev, excess]
            for key, rows in results.items()
            for run, (found, status, nfev, excess) in enumerate(rows)
            if found.startswith("fa")
        ]
    harness.table(
        ["Problems", "dtype", "Runs", *map(str.capitalize, VERDICTS), "Evaluations"], summary
    )
    harness.table(["Problem", "Run", "Verdict", "Status", "Evaluations", "Excess"], wrong)


if __name__ == "__main__":
    main()

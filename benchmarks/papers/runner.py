"""Running a method on many functions with one compile for each size."""

import functools
import time

import jax
import numpy as np

import jaxqn
from benchmarks import harness


@functools.cache
def any_of(names):
    """(x, index) ↦ (value, gradient). Differentiating the switch itself is far slower."""
    functions = [jax.value_and_grad(jaxqn.problems.get(name).fun) for name in names]
    return lambda x, index: jax.lax.switch(index, functions, x)


def solve(names, name, n, timed=False, **options):
    """[iterations, evaluations, seconds] to the 2-norm `gtol`, or None. `name` is in `names`."""
    x0 = jaxqn.problems.get(name, n).x0
    run = functools.partial(
        jaxqn.minimize,
        any_of(tuple(names)),
        x0,
        names.index(name),
        norm=2,
        has_grad=True,
        **options,
    )
    result, spent = run(), []
    for _ in range(5 * timed):
        began = time.perf_counter()
        jax.block_until_ready(run().x)
        spent.append(time.perf_counter() - began)
    if result.status != jaxqn.Status.CONVERGED:
        return None
    # A start at the solution counts as one iteration, so that ratios exist.
    return [max(int(result.nit), 1), int(result.nfev), min(spent, default=0.0)]


def compare(ours, theirs):
    """How many runs both solve, and on those, ratios of iterations and of evaluations.

    The ratios are of the geometric means, and then of the arithmetic means.
    """
    both = np.array(
        [a[:2] + b[:2] for a, b in zip(ours, theirs, strict=True) if a and b], float
    ).reshape(-1, 4)
    geometric = [harness.geometric_mean(both[:, i] / both[:, i + 2]) for i in (0, 1)]
    return [
        len(both),
        *geometric,
        *(float(both[:, i].sum() / both[:, i + 2].sum()) for i in (0, 1)),
    ]


def costs(runs, column):
    return {name: [run[column] if run else np.inf for run in rows] for name, rows in runs.items()}


def solved(rows):
    return sum(map(bool, rows))

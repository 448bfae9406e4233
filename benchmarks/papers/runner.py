"""Running a method on many functions with one compile for each size."""

import functools

import jax
import numpy as np

import jaxqn
from benchmarks.common import harness


@functools.cache
def any_of(names):
    """(x, index) ↦ (value, gradient). Differentiating the switch itself is far slower."""
    functions = [jax.value_and_grad(jaxqn.problems.get(name).fun) for name in names]
    return lambda x, index: jax.lax.switch(index, functions, x)


@functools.cache
def compiled(names, **options):
    """(x0, index) ↦ (status, iterations, evaluations). An eager call would trace every function."""

    def run(x0, index):
        result = jaxqn.minimize(any_of(names), x0, index, norm=2, has_grad=True, **options)
        return result.status, result.nit, result.nfev

    return jax.jit(run)


def solve(names, name, n, timed=False, **options):
    """[iterations, evaluations, seconds] to the 2-norm `gtol`, or None. `name` is in `names`."""
    inputs = jaxqn.problems.get(name, n).x0, names.index(name)
    run = lambda: jax.block_until_ready(compiled(tuple(names), **options)(*inputs))
    status, nit, nfev = map(int, run())
    if status != jaxqn.Status.CONVERGED:
        return None
    seconds = harness.race({name: run})[0][name] if timed else 0.0
    # A start at the solution counts as one iteration, so that ratios exist.
    return [max(nit, 1), nfev, seconds]


RATIOS = [
    "Iterations, geometric mean",
    "Evaluations, geometric mean",
    "Iterations, total",
    "Evaluations, total",
]


def compare(ours, theirs):
    """How many runs both solve, and the RATIOS of ours to theirs on those runs."""
    both = np.array(
        [a[:2] + b[:2] for a, b in zip(ours, theirs, strict=True) if a and b], float
    ).reshape(-1, 4)
    geometric = [harness.geometric_mean(both[:, i] / both[:, i + 2]) for i in (0, 1)]
    return [
        len(both),
        *geometric,
        *(float(both[:, i].sum() / both[:, i + 2].sum()) for i in (0, 1)),
    ]


def scalable():
    """The names of the scalable functions that are bounded below."""
    return [n for n in jaxqn.problems.names("memoryless") if not jaxqn.problems.get(n).unbounded]


def costs(runs, column):
    return {name: [run[column] if run else np.inf for run in rows] for name, rows in runs.items()}


def solved(rows):
    return sum(map(bool, rows))

"""Several solvers on one problem: evaluations and time, with every answer checked."""

import functools

import jax
import numpy as np

from benchmarks.common import harness, solvers


def contest(fun, x0, gtol, budget, compiled, on_host=None, rounds=20, patience=0.1, burst=1):
    """{name: (evaluations, seconds), or None if not solved}. Compile time is left out."""
    value_and_grad = jax.jit(jax.value_and_grad(fun))
    f0 = value_and_grad(x0)[0]
    value_and_grad(np.array(x0))
    programs = {
        name: functools.partial(solve, fun, gtol=gtol, budget=budget)
        for name, solve in compiled.items()
    }
    runners = harness.compile_all(programs, x0)
    for name, solve in (on_host or {}).items():
        runners[name] = functools.partial(solve, value_and_grad, x0, gtol, budget)
    seconds, outputs = harness.race(runners, rounds, patience, burst)

    def outcome(name):
        x, count = outputs[name]
        f, g = value_and_grad(x)
        solved = np.max(np.abs(g)) <= gtol and f <= f0 and count <= budget
        return (int(count), seconds[name]) if solved else None

    return {name: outcome(name) for name in runners}


def ratios(rows, name, other, column):
    """`name`'s cost over `other`'s, on the problems that both solve. Column 0 is evaluations."""
    return [
        row[name][column] / row[other][column] for row in rows if row.get(name) and row.get(other)
    ]


def fastest(row, names):
    """The best of `names` on this problem, as an outcome, or None."""
    return min((row[name] for name in names if row.get(name)), key=lambda o: o[1], default=None)


OURS = {"jaxqn": solvers.ours}

"""What can be seen of a GPU's work without one: wasted passes, and conditionals.

Lanes run in lockstep on the CPU, with and without a loop of their own for the stragglers. A pass of
a lane that has ended is wasted. Conditionals are counted in the loop as it is lowered for CUDA,
where each may be a round trip to the host. Those that an ordinary pass meets lie at its top level,
or within the branches of an accepted step.
"""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks.common import harness
from jaxqn._core import lockstep
from jaxqn._tracing import programs


def wasted(nfev, stragglers):
    """The share of the passes."""
    few = len(nfev) // stragglers
    together = np.sort(nfev)[-few - 1]
    return 1 - nfev.sum() / (len(nfev) * together + few * (nfev.max() - together))


def passes_row(name, n, count):
    fun = jaxqn.problems.get(name, n).fun
    starts = np.random.default_rng(0).uniform(-2, 2, (count, n))
    starts[0] = 1e12  # as one bad spot among a million
    runners = {}
    for way, wide in {"together": count + 1, "apart": count}.items():
        with mock.patch.object(lockstep, "WIDE", wide):
            jax.clear_caches()
            solve = lambda x0: jaxqn.multistart(lambda x: fun(x), x0, batch_size=count).runs
            runners |= harness.compile_all({way: solve}, starts)
    seconds, runs = harness.race(runners, 2, 5)
    assert all(np.mean(own.success) >= 0.99 for own in runs.values())
    nfev = np.asarray(runs["apart"].nfev)
    shares = (f"{wasted(nfev, k):.0%}" for k in (count + 1, lockstep.STRAGGLERS))
    return [name, n, nfev.mean(), nfev.max(), *shares, seconds["together"] / seconds["apart"]]


def _inner(eqn):
    return filter(programs.is_program, jax.tree.leaves([*eqn.params.values()]))


def _size(program):
    return sum(1 for eqn in program.eqns for _ in programs.within(eqn))


def _outermost(program, primitive):
    for eqn in program.eqns:
        if eqn.primitive.name == primitive:
            yield eqn
        elif eqn.primitive.name != "cond":
            for inner in _inner(eqn):
                yield from _outermost(inner, primitive)


def conditionals(solve, x0):
    """At the top level of a pass, and in all."""
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        traced = jax.jit(lambda x0: solve(x0).x).trace(x0)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    body = max((eqn.params["body_jaxpr"] for eqn in _outermost(traced.jaxpr, "while")), key=_size)
    return [len([*_outermost(body, "cond")]), text.count("stablehlo.case")]


def main():
    flags = harness.options(__doc__)
    cases = [("Ext. Himmelblau", 2), ("Gen. Rosenbrock", 4)][: 1 if flags.quick else None]
    header = ["Function", "n", "Mean evaluations", "Most", "Wasted, all together"]
    header += ["With the stragglers apart", "Time together / apart"]
    harness.table(header, [passes_row(*case, 128 if flags.quick else 8192) for case in cases])

    bowl, t = lambda x: jnp.sum(jnp.cosh(x - 1)), np.linspace(0, 1, 25)
    minimize = functools.partial(jaxqn.minimize, bowl)
    fit = functools.partial(jaxqn.least_squares, lambda p: p[0] * jnp.exp(p[1] * t) - t)
    solves = {
        "`minimize` under `vmap`": (jax.vmap(minimize), np.zeros((100, 2))),
        "`least_squares` under `vmap`": (jax.vmap(fit), np.zeros((100, 2))),
        "`auto`, n = 10,000": (minimize, np.zeros(10_000)),
        "`mmsr1`, n = 10,000": (functools.partial(minimize, method="mmsr1"), np.zeros(10_000)),
    }
    rows = [[name, *conditionals(*pair)] for name, pair in solves.items()]
    harness.table(["Solve", "Conditionals at the top of a pass", "In the whole program"], rows)


if __name__ == "__main__":
    main()

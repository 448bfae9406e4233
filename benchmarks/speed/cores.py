"""Eager `multistart` and `map` on all cores, beside one thread and the peers through `jaxqn.map`.

The problems and their checks are those of `many_starts` and `many_fits`. Times include what an
eager call costs.
"""

import functools

import jax
import numpy as np

import jaxqn
from benchmarks.common import harness, solvers
from benchmarks.speed import many_fits, many_starts
from jaxqn._runtime import pool

# The fastest on one core. jaxopt's line search would take minutes over so many starts.
START_PEERS = ["optimistix BFGS", "optimistix LBFGS", "optax L-BFGS"]
FIT_PEERS = ["optimistix BFGS", "optimistix GaussNewton", "jaxopt LevenbergMarquardt"]


def compare(ours, peers, batch, right):
    """`ours(workers=)` solves the batch, and each of `peers` one row."""
    calls = {"one": functools.partial(ours, workers=1), "all": ours}
    # optimistix raises its errors from callbacks, which would keep it on one thread, uncached.
    spread = functools.partial(jaxqn.map, workers=pool.cores())
    calls |= {name: functools.partial(spread, jax.jit(one), batch) for name, one in peers.items()}
    runners = {
        name: lambda call=call: jax.block_until_ready(call()) for name, call in calls.items()
    }
    shares = {name: right(run()) for name, run in runners.items()}
    seconds, _ = harness.race(runners, 7, 2)
    assert shares["one"] == shares["all"] >= 0.99
    best = min((k for k in peers if shares[k] >= many_starts.ENOUGH), key=seconds.get)
    own = seconds["all"]
    return [len(batch), own * 1e3, seconds["one"] / own, seconds[best] / own, best]


def starts_row(case, count, peers):
    fun, n, low, high = case
    starts = np.random.default_rng(0).uniform(low, high, (count, n))
    options = {"gtol": 1e-6, "max_evals": many_starts.BUDGET}
    ours = lambda workers=None: jaxqn.multistart(fun, starts, workers=workers, **options).runs.x
    one = lambda name, x0: solvers.COMPILED[name](fun, x0, *options.values())[0]
    solves = {name: functools.partial(one, name) for name in peers}
    return compare(ours, solves, starts, functools.partial(many_starts.share_solved, fun))


def spot_starts_row(count):
    """One spot from many starts, with no peer."""
    title = next(iter(many_fits.MODELS))
    (model, typical, *_), y = many_fits.MODELS[title], many_fits.draw(title, 1)[0]
    starts = typical * np.random.default_rng(0).uniform(0.5, 1.5, (count, len(typical)))
    residuals = lambda p: model(p) - y
    solve = lambda workers: jaxqn.multistart(residuals, starts, loss="linear", workers=workers).runs
    runners = {k: lambda k=k: jax.block_until_ready(solve(k).fun) for k in (1, None)}
    least = jaxqn.least_squares(residuals, np.array(typical, float)).fun
    assert all(np.mean(np.isclose(run(), least)) >= 0.99 for run in runners.values())
    seconds, _ = harness.race(runners, 7, 2)
    return [count, seconds[None] * 1e3, seconds[1] / seconds[None], None, None]


def fits_row(title, count, peers):
    data = many_fits.draw(title, count)
    fits, right = many_fits.entrants(title, data, "float64", peers)
    return compare(functools.partial(jaxqn.map, fits.pop("jaxqn"), data), fits, data, right)


def main():
    flags = harness.options(__doc__, count={"type": int, "default": 32768})
    cut, count = slice(1 if flags.quick else None), 64 if flags.quick else flags.count
    rows = (
        [
            [f"`multistart`, {name}", *starts_row(case, count, START_PEERS[cut])]
            for name, case in list(many_starts.cases().items())[cut]
        ]
        + [["`multistart`, a spot fit", *spot_starts_row(count // 2)]]
        + [
            [f"`map`, {title}", *fits_row(title, count, FIT_PEERS[cut])]
            for title in list(many_fits.MODELS)[cut]
        ]
    )
    means = (harness.geometric_mean(row[i] for row in rows if row[i]) for i in (3, 4))
    header = ["Batch", "Rows", "ms", "One thread / all cores", "Fastest peer / jaxqn", "That peer"]
    harness.table(header, [*rows, ["geometric mean", None, None, *means, None]])


if __name__ == "__main__":
    main()

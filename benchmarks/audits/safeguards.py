"""Turns each safeguard off in turn, and counts the answers that a sample of the audits then loses.

A safeguard is a rule that one value of its constant disables. Sizes, limits of memory and the
figures of a formula are none. The runs are outside jit, where a new value needs no compiling.
A run is lost if it was right, and then fails or succeeds falsely. The sample is small, so delete a
safeguard only if the whole audits and the tests do not miss it either.
"""

import functools
import importlib
import itertools
from math import inf
from unittest import mock

import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks.audits import built, constrained, roots, rough_starts
from benchmarks.common import harness
from benchmarks.problems import families

DTYPES, NEVER = ("float64", "float32"), 10**9

# A longer solve would go on in the compiled loop.
BUDGET = 2500

# For each sample, the value that turns each constant off.
OFF = {
    "fits": {
        "_least_squares.gauss_newton": {"_FIRST_REACH": inf},
        "_least_squares.levenberg_marquardt": {
            "_SLOW": 1, "COLLAPSE": 0, "_WORTHWHILE": inf, "_LEAST_COSINE": 0,
        },
        "_least_squares.separable": {
            "_ROUNDINGS": 0, "_FAR": inf, "_WORTH_A_STEP": -1, "_WORTH_A_RESCUE": inf,
        },
        "_least_squares.sizes": {"_STRAY": 1e30, "_BACK": 1},
        "_least_squares.stationarity": {
            "_VISIBLE": 0, "_LEAST_GAIN": 1, "_NEGLIGIBLE": 0, "_TAIL": inf,
        },
        "_linalg.trust_region": {"_ROUNDINGS": 0},
    },
    "minima": {
        "_descent.algorithm": {"_REACH": inf},
        "_descent.assessment": {"_SMALL_STEPS": 1, "_LAST_BITS": 0},
        "_descent.quasi_newton": {"_STRETCH": 0, "_RESTART_LENGTH": 0},
        "_descent.relative": {"_HUGE": inf},
        "_descent.search": {"_FLOOR": 1},
        "_descent.stall": {"_PATIENCE": NEVER},
        "_descent.divergence": {
            "_LOST": inf, "_LOST_PAST_ZERO": inf, "_IGNORED": -1, "_STEEPER": inf,
            "_UNFELT_IF_CONCAVE": 1e-6, "_ONWARDS": inf, "_LEAP": inf, "_EXPLODED": inf,
        },
        "_check.calibration": {"_OVERSHOOT": 0, "_LONG_SUM": 0},
        "_check.check": {
            "_POLISH": 1, "_ATTEMPTS": 1, "_LOSS": inf, "_ROUGHEST": inf,
        },
        "_check.dense": {"_FEW": 0},
        "_check.probe": {"_CONSISTENCY": 0},
    },
    "SQP": {
        "_sqp.barrier": {"_NARROW": 0},
        "_sqp.checking": {"_ESCAPE": 0, "_NEAR": 1},
        "_sqp.hessian": {"_SR1_RANGE": 1, "_MOST_GROWTH": 1},
        "_sqp.line_search": {"_SECOND_ORDER": -1, "_LEAST_ALPHA": 0},
        "_sqp.local": {"_ODD": inf, "_UNSEEN": 1},
        "_sqp.restoration": {"_MOST_RETURNS": NEVER},
        "_sqp.subproblem": {"_REACH": inf, "_OVERGROWN": inf, "_SHRINKING": 0},
        "_sqp.termination": {"_POLISHES": NEVER},
    },
    "augmented": {
        "_augmented.algorithm": {"_INEXACT": 0},
        "_augmented.inner": {"_JAMMED": 0},
        "_augmented.outer": {"_LONG": inf},
        "_augmented.penalty": {"_WELL_MET": -1},
        "_augmented.state": {"_TRIES": NEVER},
        "_augmented.survey": {"_CLEARANCE": 0},
    },
    "roots": {
        "_equations.algorithm": {"_NUDGE": 0},
        "_equations.decades": {"_FACTOR": 1e30},
        "_equations.dense": {"_RENEWAL": 0, "_FIRST_RADIUS": 1e30},
        "_equations.resolving": {"_UNDERRATED": 1, "_CHANCE": 1},
        "_equations.verdict": {"_AT_A_STALL": 8, "_STRIDES": NEVER, "_GROWTH": inf},
    },
}  # fmt: skip


def rough(entry, dtype, count):
    """Each sample yields functions that give whether a run is right, and its evaluations."""
    for name, (model, t, *_) in families.FAMILIES.items():

        def residuals(p, y, model=model, t=t):
            return model(p, t.astype(p.dtype), jnp) - y

        squares = lambda p, y, residuals=residuals: jnp.sum(residuals(p, y) ** 2)
        fun = squares if entry == "minimize" else residuals
        for start, y, truth, _ in zip(*families.draw(name, count), strict=True):
            least = rough_starts.by_scipy(name, truth, y, "lm")
            yield functools.partial(_rough, entry, fun, name, start.astype(dtype), y, least)


def _rough(entry, fun, name, start, y, least):
    found = getattr(jaxqn, entry)(fun, start, y.astype(start.dtype), max_evals=BUDGET)
    f = rough_starts.squares(name, found.x, y)
    return found.success and rough_starts.is_right(f, least, y, start.dtype), found.nfev


def with_rows(method, dtype, count):
    def from_solution(case):
        found = built.solve(case, method=method, max_evals=BUDGET)
        error = np.abs(found.x / case.units - case.solution).max()
        return found.success and error <= built.RIGHT[dtype][0], found.nfev

    def of_family(draw, n, seed, kind):
        false, failed, nfev = constrained.audit(draw, n, [seed], dtype, **kind)[:, 0]
        return not (false or failed), nfev

    for seed in range(2 * count):
        case = built.Case(*(np.asarray(a, dtype) for a in built.draw(seed)[0]))
        yield functools.partial(from_solution, case)
    for draw, sizes, kind in constrained.FAMILIES.values() if method == "auto" else ():
        for seed in range(count // 4 if min(sizes) <= 30 else 0):
            yield functools.partial(of_family, draw, min(sizes), seed, kind)


def systems(dtype, count):
    def heat(*case):
        posed, success, right, nfev = roots.heat_case(*case)
        return right if success else not posed, nfev

    def small(name, seed):
        found, exact = roots.SMALL[name](np.random.default_rng(seed), 1, dtype)
        error = np.abs(found.x / exact - 1).max()
        return found.success[0] and error <= np.finfo(dtype).eps ** 0.5, found.nfev[0]

    ways = [("root", 64), ("fixed_point", 65)]
    for way, shape, seed in itertools.product(ways, roots.SHAPES, range(count // 4)):
        yield functools.partial(heat, *way, dtype, shape, seed, seed == 1)
    for name, seed in itertools.product(roots.SMALL, range(count)):
        yield functools.partial(small, name, seed)


SAMPLES = {
    "fits": lambda dtype, count: rough("least_squares", dtype, 3 * count),
    "minima": lambda dtype, count: rough("minimize", dtype, count),
    "SQP": functools.partial(with_rows, "auto"),
    "augmented": lambda dtype, count: with_rows("lbfgs", dtype, count // 2),
    "roots": systems,
}


def outcomes(sample):
    rows = []
    for dtype, runs in sample.items():
        with harness.default_dtype(dtype):
            rows += [[*map(int, run())] for run in runs]
    return np.array(rows).T


def compare(sample, usual, module, name, value):
    with mock.patch.object(importlib.import_module(f"jaxqn.{module}"), name, value):
        right, nfev = outcomes(sample)
    was_right, before = usual
    changed = np.sum((right != was_right) | (nfev != before))
    return changed, np.sum(was_right > right), np.sum(right > was_right), nfev.sum() / before.sum()


def main():
    flags = harness.options(
        __doc__, count={"type": int, "default": 8}, only={"choices": [*OFF], "nargs": "+"}
    )
    harness.ENGINE, rows = "numpy", []
    for title in flags.only or [*OFF][: 1 if flags.quick else None]:
        sample = {d: [*SAMPLES[title](d, 1 if flags.quick else flags.count)] for d in DTYPES}
        keys = [(module, *off) for module, own in OFF[title].items() for off in own.items()]
        measure = functools.partial(compare, sample, usual := outcomes(sample))
        found = harness.resumable(
            f"safeguards-{title}-{flags.count}",
            flags,
            keys[: 1 if flags.quick else None],
            lambda key, measure=measure: measure(*key),
        )
        rows += [[f"`{m}.{name}`", len(usual[0]), *row] for (m, name, _), row in found.items()]
    harness.table(["Off", "Runs", "Changed", "Lost", "Gained", "Evaluations / usual"], rows)


if __name__ == "__main__":
    main()

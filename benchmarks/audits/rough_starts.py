"""An audit of fits from rough starts, on the models of `benchmarks.problems.families`.

An answer is right if its sum of squares, in float64, is within a millionth of what SciPy reaches
from the true parameters, or within what rounding explains. jaxqn's must be a success too.

A success is false if a variable has run off, to a thousand times both its start and the top of its
range; or if SciPy's `trf` or `lm` in float64, started there, still lowers f by a hundredth and by
more than rounding explains. jaxqn has default options. SciPy gets exact Jacobians, tolerances of
1e-14 and 2,000 evaluations.
"""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from benchmarks.common import harness
from benchmarks.problems import families

DTYPES, ENTRIES, PEERS = ("float64", "float32"), ("least_squares", "minimize"), ("trf", "lm")
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "max_nfev": 2000, "jac": "cs"}
FAR = 1e3
OUTLIERS = (0, 3, 10, 1000)  # in standard deviations of the other points

# Rounding explains residuals of this many eps of the data.
ROUNDINGS = 30


def squares(name, x, y):
    model, t, *_ = families.FAMILIES[name]
    with np.errstate(all="ignore"):
        return float(
            np.nan_to_num(np.sum((model(np.asarray(x, float), t, np) - y) ** 2), nan=np.inf)
        )


def by_scipy(name, x0, y, method):
    """The sum of squares that it reaches."""
    model, t, *_ = families.FAMILIES[name]

    def residuals(p):
        r = model(p, t, np) - y
        # A complex step must not make a number of what is NaN for real parameters.
        return np.where(np.isfinite(r), r, 0) if np.iscomplexobj(p) else r

    with warnings.catch_warnings(action="ignore"):
        try:
            x = scipy.optimize.least_squares(residuals, x0, method=method, **TIGHT).x
        except (ValueError, np.linalg.LinAlgError):  # at a NaN or inf
            x = x0
    return squares(name, x, y)


def by_jaxqn(name, cases, entry, dtype):
    model, t, *_ = families.FAMILIES[name]
    residuals = lambda p, y: model(p, t.astype(dtype), jnp) - y
    fun = residuals if entry == "least_squares" else lambda p, y: jnp.sum(residuals(p, y) ** 2)

    def solve(x0, y):
        result = getattr(jaxqn, entry)(fun, x0, y)
        return result.x, result.status, result.nfev

    with harness.default_dtype(dtype):
        inputs = cases.starts.astype(dtype), cases.y.astype(dtype)
        return harness.for_each(solve, *inputs)


def rounding(f, y, dtype):
    noise = ROUNDINGS * np.finfo(dtype).eps * np.linalg.norm(y)
    return noise * (noise + f**0.5)


def is_right(f, least, y, dtype):
    return bool(f <= least * (1 + 1e-6) + rounding(least, y, dtype))


def verdict(name, case, least, x, status, dtype):
    start, y, _, size = case
    if status not in (jaxqn.Status.CONVERGED, jaxqn.Status.PRECISION_LIMIT):
        return "diverged" if status == jaxqn.Status.DIVERGED else "failed"
    if np.any(np.abs(x) > FAR * np.maximum(np.abs(start), size)):
        return "false success"
    if is_right(f := squares(name, x, y), least, y, dtype):
        return "right"
    lowest = min(by_scipy(name, np.asarray(x, float), y, method) for method in PEERS)
    return "false success" if lowest < 0.99 * f - rounding(f, y, dtype) else "local minimum"


def references(name, cases):
    """For each case, the least sum of squares, and whether each peer reaches it from the start."""
    rows = []
    for start, y, truth, _ in zip(*cases, strict=True):
        least = by_scipy(name, truth, y, "lm")
        reached = (by_scipy(name, start, y, method) for method in PEERS)
        rows.append([least, *(is_right(f, least, y, "float64") for f in reached)])
    return rows


def audit(name, cases, leasts, entry, dtype):
    """For each case, the verdict and the evaluations."""
    runs = zip(zip(*cases, strict=True), leasts, *by_jaxqn(name, cases, entry, dtype), strict=True)
    return [[verdict(name, *run, dtype), int(nfev)] for *run, nfev in runs]


def robust_errors(loss, covariance, count):
    """The median error bar of a line's slope over its true scatter, for each size of outlier."""
    t, rng = np.linspace(-1, 1, 200), np.random.default_rng(0)

    @jax.jit
    @jax.vmap
    def fit(y):
        options = {"loss": loss, "f_scale": 1.345, "covariance": covariance}
        found = jaxqn.least_squares(lambda p: p[0] + p[1] * t - y, jnp.zeros(2), **options)
        return found.x[1], found.stderr[1]

    def ratio(size):
        outliers = rng.choice([-size, 0, size], (count, t.size), p=[0.05, 0.9, 0.05])
        slopes, errors = fit(rng.normal(size=outliers.shape) + outliers)
        return float(np.median(errors) / np.std(slopes))

    return [*map(ratio, OUTLIERS)]


def main():
    flags = harness.options(__doc__, seed={"type": int, "default": 0})
    names = list(families.FAMILIES)[: 1 if flags.quick else None]
    cases = {name: families.draw(name, 8 if flags.quick else 200, flags.seed) for name in names}
    known = harness.resumable(
        f"rough-scipy-{flags.seed}", flags, names, lambda name: references(name, cases[name])
    )
    measure = lambda name, *way: audit(name, cases[name], [row[0] for row in known[name]], *way)
    ways = list(itertools.product(ENTRIES, DTYPES))
    keys = [(name, *way) for way in ways for name in names]
    runs = harness.resumable(f"rough-{flags.seed}", flags, keys, lambda key: measure(*key))

    count = lambda rows, found: sum(row[0] == found for row in rows)
    rows = [
        [name, *(count(runs[name, *way], "right") for way in ways)]
        + [sum(row[k] for row in known[name]) for k in (1, 2)]
        for name in names
    ]
    header = [f"Right, of {len(known[names[0]])}", *(f"`{e}`, {d}" for e, d in ways)]
    totals = ["all", *map(int, np.sum([row[1:] for row in rows], axis=0))]
    harness.table([*header, *(f"SciPy `{method}`" for method in PEERS)], [*rows, totals])

    verdicts, rows = ["right", "local minimum", "diverged", "failed", "false success"], []
    for entry, dtype in ways:
        own = [row for name in names for row in runs[name, entry, dtype]]
        evaluations = harness.geometric_mean(row[1] for row in own)
        rows.append([f"`{entry}`", dtype, *(count(own, v) for v in verdicts), evaluations])
    harness.table(["Call", "dtype", *map(str.capitalize, verdicts), "Evaluations"], rows)

    losses = ["huber", "soft_l1", "cauchy", "arctan"][: 1 if flags.quick else None]
    rows = [
        [loss, f"`{covariance!r}`", *robust_errors(loss, covariance, 50 if flags.quick else 4000)]
        for covariance in (True, "absolute")
        for loss in losses
    ]
    harness.table(["Loss", "`covariance`", *(f"Outliers of {size}" for size in OUTLIERS)], rows)


if __name__ == "__main__":
    main()

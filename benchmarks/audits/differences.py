"""An audit of plain NumPy functions, whose output keeps 16, 7 or 4 significant digits.

The fits are those of `audits.rough_starts`. `least_squares` sees the model rounded, and `minimize`
sees the sum of squares rounded.
An answer is right if its exact sum of squares exceeds the least by no more than rounding hides.
A success is false if SciPy, with exact values and derivatives, still lowers f from there by a
hundredth and by ten times as much. SciPy's own differences get the step that suits the digits.
"""

import itertools
import warnings

import numpy as np
import scipy.optimize

import jaxqn
from benchmarks.audits import rough_starts
from benchmarks.common import harness
from benchmarks.problems import families

DIGITS = 16, 7, 4


def rounded(values, digits):
    unit = 10.0 ** (np.floor(np.log10(np.abs(values) + 1e-300)) - digits + 1)
    return values if digits == 16 else np.round(values / unit) * unit


def hidden(f, y, entry, digits):
    """The change in a sum of squares that rounding hides. Errors in r add up as a random walk."""
    unit = 10.0 ** (1 - digits)
    if entry == "minimize":
        return max(unit, 1e-6) * f + rough_starts.rounding(f, y, "float64")
    noise = unit * np.linalg.norm(y) / 12**0.5
    return 1e-6 * f + noise * (noise + 2 * (f / y.size) ** 0.5) + rough_starts.rounding(f, y, "f8")


def function_of(name, y, entry, digits):
    model, t, *_ = families.FAMILIES[name]
    if entry == "minimize":
        return lambda p: rounded(np.sum((model(np.asarray(p), t, np) - y) ** 2), digits)
    return lambda p: rounded(model(np.asarray(p), t, np), digits) - y


def by_scipy(fun, start, entry, digits):
    step = 10.0 ** (-digits / 3)
    if entry == "minimize":
        options = {"finite_diff_rel_step": step}
        return scipy.optimize.minimize(fun, start, method="BFGS", jac="3-point", options=options).x
    try:
        return scipy.optimize.least_squares(fun, start, "3-point", diff_step=step, x_scale="jac").x
    except (ValueError, np.linalg.LinAlgError):  # at a NaN or inf
        return start


def judged(name, case, entry, digits):
    """The verdict, the calls of the function, and whether SciPy is right."""
    (start, y, truth, _), calls = case, itertools.count()
    fun, least = function_of(name, y, entry, digits), rough_starts.by_scipy(name, truth, y, "lm")
    squares = lambda x: rough_starts.squares(name, x, y)
    is_right = lambda x: bool(squares(x) <= least + hidden(least, y, entry, digits))
    result = getattr(jaxqn, entry)(lambda p: (next(calls), fun(p))[1], start)
    verdict = "right" if result.success and is_right(result.x) else "failed"
    if result.success and verdict != "right":
        f, peers = squares(result.x), rough_starts.PEERS
        lowest = min(rough_starts.by_scipy(name, result.x, y, method) for method in peers)
        false = lowest < 0.99 * f - 10 * hidden(f, y, entry, digits)
        verdict = "false success" if false else "near or local minimum"
    return [verdict, next(calls), is_right(by_scipy(fun, start, entry, digits))]


def main():
    flags = harness.options(__doc__, count={"type": int, "default": 20})
    names = list(families.FAMILIES)[: 1 if flags.quick else None]
    ways = list(itertools.product(rough_starts.ENTRIES, DIGITS))

    def measure(key):
        cases = families.draw(key[0], 2 if flags.quick else flags.count, 0)
        with warnings.catch_warnings(action="ignore"):
            return [judged(key[0], case, *key[1:]) for case in zip(*cases, strict=True)]

    runs = harness.resumable("differences", flags, [(n, *w) for w in ways for n in names], measure)
    verdicts, rows = ["right", "near or local minimum", "failed", "false success"], []
    for entry, digits in ways:
        own = [row for name in names for row in runs[name, entry, digits]]
        counts = [sum(row[0] == verdict for row in own) for verdict in verdicts]
        calls = harness.geometric_mean(row[1] for row in own)
        rows.append([f"`{entry}`", digits, *counts, calls, sum(row[2] for row in own)])
    harness.table(["Call", "Digits", *map(str.capitalize, verdicts), "Calls", "SciPy right"], rows)


if __name__ == "__main__":
    main()

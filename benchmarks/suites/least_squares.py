"""`least_squares` with default options on NIST's 27 regressions, beside SciPy's `lm` and `trf`.

Digits are −log₁₀ of the largest relative error among the parameters, or among their standard
errors. Shaken starts are Start 1 with each entry times 0.7 to 1.4, eight for each set. One is
solved if the sum of squares, in float64, is within a millionth of the certified one; or for a
float32 solve, within what rounding explains. SciPy gets exact Jacobians and tolerances of 1e-14.
Evaluations are compared on the runs that both solve. Each of ours includes J, and SciPy's may not.
"""

import functools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from benchmarks.common import harness
from benchmarks.problems import strd

SHAKEN, TIGHT = 8, {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "max_nfev": 10_000}
PEERS = {"SciPy lm": {"method": "lm", "x_scale": "jac"}, "SciPy trf": {"method": "trf"}}


def digits(found, certified):
    error = np.max(np.abs(np.asarray(found, float) / certified - 1))
    return float(-np.log10(np.clip(np.nan_to_num(error, nan=1), 1e-11, 1)))


def starts_of(data):
    rng = np.random.default_rng(list(data.name.encode()))
    return np.r_[data.starts, data.starts[0] * rng.uniform(0.7, 1.4, (SHAKEN, data.certified.size))]


def measure(data):
    """{solver: for each start, [solved, digits, digits of the errors, evaluations, success]}."""
    residuals, jacobian = jax.jit(data.residuals), jax.jit(jax.jacfwd(data.residuals))

    def row(x, stderr, nfev, success, eps=2.0**-52):
        least, noise = data.sum_of_squares, 4 * eps * np.linalg.norm(data.y)
        allowed = least * (1 + 1e-6) + noise * (noise + least**0.5)
        solved = np.sum(residuals(np.asarray(x, float)) ** 2) <= allowed
        return [solved, digits(x, data.certified), digits(stderr, data.stderr), nfev, success]

    rows = {}
    for dtype in ("float64", "float32"):
        with harness.default_dtype(dtype):
            cast = data._replace(x=data.x.astype(dtype), y=data.y.astype(dtype))
            fit = harness.on_engine(
                functools.partial(jaxqn.least_squares, cast.residuals, covariance=True)
            )
            fits = [fit(jnp.asarray(x0, dtype)) for x0 in starts_of(data)]
            fits = jax.device_get([(r.x, r.stderr, r.nfev, r.success) for r in fits])
        rows[f"jaxqn, {dtype}"] = [row(*found, np.finfo(dtype).eps) for found in fits]
    for name, options in PEERS.items():
        with warnings.catch_warnings(action="ignore"):
            solve = lambda x0, options=options: scipy.optimize.least_squares(
                lambda x: np.array(residuals(x)),
                x0,
                lambda x: np.array(jacobian(x)),
                **options,
                **TIGHT,
            )
            rows[name] = [row(r.x, np.nan, r.nfev, r.success) for r in map(solve, starts_of(data))]
    jax.clear_caches()
    return rows


def made_up():
    """A set like NIST's, to try the script without their files."""
    x, b = np.linspace(1, 10, 12), np.array([200.0, 0.5])
    return strd.Dataset("BoxBOD", x, b[0] * -np.expm1(-b[1] * x), np.outer([0.5, 2], b), b, b, 0.0)


def main():
    flags = harness.options(__doc__, nist={"type": Path, "help": "the folder of NIST's .dat files"})
    if not (flags.nist or flags.quick):
        raise SystemExit("Download NIST's StRD .dat files, and give their folder with --nist.")
    load = lambda name: strd.load(flags.nist, name) if flags.nist else made_up()
    names = ["BoxBOD"] if flags.quick else list(strd.MODELS)
    results = harness.resumable("least-squares", flags, names, lambda name: measure(load(name)))
    runs = {s: np.array([results[name][s] for name in names], float) for s in results[names[0]]}
    summary = []
    for solver, run in runs.items():
        solved, x_digits, error_digits, nfev, success = np.moveaxis(run, -1, 0)
        both = (solved * runs["SciPy lm"][..., 0] > 0)[:, 2:]
        ratio = harness.geometric_mean((nfev / runs["SciPy lm"][..., 3])[:, 2:][both])
        wanted = np.where(np.array(names) == "Lanczos1", 2, 4)
        errors = np.sum(error_digits[:, :2].min(1) >= wanted) if "jaxqn" in solver else None
        counts = solved[:, :2].sum(), np.sum(x_digits[:, :2] >= 6), solved[:, 2:].sum()
        summary.append([solver, *map(int, counts), errors, ratio, int(np.sum(solved > success))])
    header = ["Solver", "NIST's starts solved", "To six digits", "Shaken starts solved"]
    harness.table([*header, "Errors right", "Evaluations / lm's", "Solved, but failed"], summary)
    ours = [run for solver, run in runs.items() if "jaxqn" in solver]
    harness.table(
        [
            "Set",
            *(
                f"{c}, {d}"
                for d in ("float64", "float32")
                for c in ("Digits", "Of errors", "Evaluations")
            ),
        ],
        [
            [name, *(v for run in ours for v in (*run[i, :2, 1:3].min(0), run[i, :2, 3].max()))]
            for i, name in enumerate(names)
        ],
    )


if __name__ == "__main__":
    main()

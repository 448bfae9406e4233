"""Real fits to max|g| ≤ 1e-6, and the sizes at which "auto" leaves the dense method."""

import functools

import jaxqn
from benchmarks.common import contest, harness, solvers
from benchmarks.problems import fits

BOTH = {
    "dense": functools.partial(solvers.ours, method=jaxqn.SSBFGS(cubic=True)),
    "limited": functools.partial(solvers.ours, method=jaxqn.LBFGS(scaling="adaptive", cubic=True)),
}
FUNCTIONS = ["Gen. Rosenbrock", "TRIDIA", "Ext. Powell", "BDQRTIC"]


def shown(outcome):
    if not outcome:
        return None
    count, seconds = outcome
    return f"{count} in " + (f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms")


def main():
    flags = harness.options(__doc__)
    compiled = contest.OURS | {"jaxqn, limited memory": BOTH["limited"]} | solvers.LIMITED_MEMORY
    compiled["optimistix BFGS"] = solvers.COMPILED["optimistix BFGS"]
    columns = {}
    for fit in [fits.breast_cancer, fits.wine, fits.digits, fits.network][
        : 1 if flags.quick else None
    ]:
        fun, x0 = fit()
        name = f"{fit.__name__.replace('_', ' ')}, n = {x0.size}"
        columns[name] = contest.contest(fun, x0, 1e-6, 5000, compiled, solvers.ON_HOST)
    rows = [
        [name, *(shown(c[name]) for c in columns.values())] for name in compiled | solvers.ON_HOST
    ]
    harness.table(["Evaluations and time", *columns], rows)

    lines = []
    for n in [50] if flags.quick else [50, 100, 200, 400]:
        problems = [jaxqn.problems.get(name, n) for name in FUNCTIONS]
        rows = [contest.contest(p.fun, p.x0, 1e-6, 5000, BOTH) for p in problems]
        lines.append(
            [n, *(harness.geometric_mean(contest.ratios(rows, *BOTH, column)) for column in (0, 1))]
        )
    harness.table(["n", "Evaluations, dense / limited", "Time, dense / limited"], lines)


if __name__ == "__main__":
    main()

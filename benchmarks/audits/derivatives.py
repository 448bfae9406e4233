"""Derivatives of answers, error bars and lassos, on both sides of each change of linear solver.

All are linear fits, judged in float64 on the data as they were rounded:

- trend: a polynomial of degree 1 to 3 in an offset t, such as years, beside Gaussian columns.
- stiff: (x − y, k·Δx) with an offset y. The k differ, or are alike, and reach 1e4 (1e8 in float64).
- lasso: Gaussian X and a sparse truth, with noise, and l1 at a hundredth of the least that zeroes
  all. A "tiny lasso" has noise half the time, and an l1 of 1e-8 of that, or 1e-5 in float32.

A constraint ties the last two variables. A root interpolates a trend, or zeroes a stiff gradient.
Trends and stiff fits have units over six decades. Small ones start in turn at 0 and at the answer,
and large ones at the answer. Forward mode moves the data in one direction, and reverse mode takes
one combination of x. A lasso starts at 0, and is differentiated by l1.

A derivative is wrong if it is finite and off by over 1% of its norm, in variables that give the
columns one norm. An error bar is wrong if it is finite and off by over 5%. A lasso is wrong if it
succeeds with an entry off by over 1e-3 of the largest, or not 0 though its slope is short of l1 by
over four roundings of the gradient's terms.

Anything else that is not right is a failure. It is needless if the dtype can hold the answer: if
eps·κ < 1e-2 for `least_squares` and interpolation, and eps·κ² < 1e-3 for the rest, with κ that of
the scaled columns. A lasso must also be those four roundings clear of a kink. Cases with κ > 1e13
have no reference, and those with eps·κ > 0.1 have columns that are dependent to within a few
roundings. Both are left out.
"""

import collections
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from sklearn import linear_model

import jaxqn
from benchmarks.common import harness

WRONG, WRONG_ERROR_BAR, WRONG_LASSO = 1e-2, 5e-2, 1e-3


class Setting(NamedTuple):
    """What one compiled program is specific to."""

    family: str
    call: str
    n: int
    mode: str
    cases: int


# A Hessian is factored up to 64 variables, or 400 after a dense method, which is the default up to
# 150. A fit's or a root's J is factored up to 1,000, and with constraints K up to 600 rows.
SETTINGS = [
    Setting("trend", "least_squares", 4, "forward", 200),
    Setting("trend", "least_squares", 65, "reverse", 30),
    Setting("trend", "minimize", 4, "reverse", 200),
    Setting("trend", "minimize", 400, "forward", 8),
    Setting("trend", "minimize", 401, "forward", 8),
    Setting("trend", "constrained fit", 6, "reverse", 200),
    Setting("trend", "constrained minimize", 6, "forward", 200),
    Setting("trend", "root", 5, "reverse", 200),
    Setting("stiff", "least_squares", 64, "forward", 40),
    Setting("stiff", "least_squares", 1000, "reverse", 3),
    Setting("stiff", "least_squares", 1001, "forward", 10),
    Setting("stiff", "least_squares", 10_000, "reverse", 3),
    Setting("stiff", "minimize", 150, "forward", 20),
    Setting("stiff", "minimize", 151, "reverse", 20),
    Setting("stiff", "minimize", 4000, "forward", 4),
    Setting("stiff", "constrained minimize", 599, "reverse", 6),
    Setting("stiff", "constrained minimize", 600, "forward", 10),
    Setting("stiff", "constrained minimize", 6000, "reverse", 3),
    Setting("stiff", "root", 1000, "forward", 6),
    Setting("stiff", "root", 1001, "reverse", 6),
    Setting("stiff", "root", 10_000, "forward", 3),
    Setting("lasso", "least_squares", 150, "forward", 150),
    Setting("lasso", "least_squares", 200, "forward", 150),
    Setting("lasso", "least_squares", 2000, "forward", 3),
    Setting("tiny lasso", "least_squares", 300, "forward", 20),
]


class Case(NamedTuple):
    """The residuals are `apply(A, x) − y`. The rest is the reference."""

    A: tuple
    y: np.ndarray
    start: np.ndarray
    dy: np.ndarray
    weights: np.ndarray  # of the combination of x


def apply(A, x):
    if len(A) == 1:
        return A[0] @ x
    units, k = A
    return jnp.concatenate([x / units, k * jnp.diff(x / units)])


def trend(rng, n, dtype, square=False):
    """With the matrix in float64, and a right side."""
    m, degree = n if square else 2 * n + 12, rng.integers(1, 4)
    decades = -np.log10(np.finfo(dtype).eps) * rng.uniform(0, 1) / degree
    span, X = np.linspace(-1, 1, m), rng.normal(size=(m, n))
    X[:, degree + 1 :] += span[:, None] ** degree
    X[:, : degree + 1] = np.vander(10**decades / 2 + span, degree + 1)
    X = (X / np.linalg.norm(X, axis=0) / 10 ** rng.uniform(-3, 3, n)).astype(dtype)
    return (X,), X.astype(float), span**degree + 0.1 * rng.normal(size=m)


def stiff(rng, n, dtype):
    most = rng.uniform(0, 4 if dtype == "float32" else 8)
    k = 10 ** (rng.uniform(0, most, n - 1) if rng.random() < 0.5 else np.full(n - 1, most))
    units, k = (10 ** rng.uniform(-3, 3, n)).astype(dtype), k.astype(dtype)
    difference = scipy.sparse.eye(n - 1, n, 1) - scipy.sparse.eye(n - 1, n)
    rows = [scipy.sparse.eye(n), scipy.sparse.diags(k.astype(float)) @ difference]
    matrix = scipy.sparse.vstack(rows) @ scipy.sparse.diags(1 / units.astype(float))
    y = 10 ** rng.uniform(0, 2) + np.sin(np.linspace(0, 6, n)) + 0.1 * rng.normal(size=n)
    return (units, k), matrix.tocsc(), np.r_[y, np.zeros(n - 1)]


class Reference:
    """Products with the pseudoinverse of a matrix whose columns are scaled by their `norms`."""

    def __init__(self, matrix, constrained):
        m, n = matrix.shape
        if scipy.sparse.issparse(matrix):
            self.norms = scipy.sparse.linalg.norm(matrix, axis=0)
            A = matrix @ scipy.sparse.diags(1 / self.norms)
            sigma = np.sqrt(n / np.sum((self.norms / matrix.diagonal()) ** 2))  # a constant's
            K = scipy.sparse.bmat([[sigma * scipy.sparse.eye(m), A], [A.T, None]])
            row = (np.arange(n) >= n - 2)[None]
            border = np.c_[np.zeros((1, m)), row / self.norms * self.norms[-2:].min()]
            K = scipy.sparse.bmat([[K, border.T], [border, None]]) if constrained else K
            factors = scipy.sparse.linalg.splu(K.tocsc())
            solve = lambda b: factors.solve(np.pad(b, (0, int(constrained))))[: m + n]
            self.times = lambda y: solve(np.r_[y, np.zeros(n)])[m:]
            self.transposed = lambda v: solve(np.r_[np.zeros(m), v])[:m]
            self.condition = 1 / sigma
            return
        self.norms = np.linalg.norm(matrix, axis=0)
        Z = np.eye(n)
        if constrained:  # written out, since an SVD's would lose the smaller of the two entries
            Z[-2:, -2] = self.norms[-2:] * [1, -1] / self.norms[-2:].max()
            Z = Z[:, :-1]
        inverse = Z @ np.linalg.pinv(matrix / self.norms @ Z, 0)
        self.times, self.transposed = inverse.__matmul__, inverse.__rmatmul__
        self.condition = np.linalg.cond(matrix / self.norms @ Z)
        self.stderr = np.linalg.norm(inverse, axis=1) / self.norms


def fitted(setting, case, y):
    residuals = lambda x: apply(case.A, x) - y
    fun, bars = lambda x: jnp.sum(residuals(x) ** 2) / 2, setting.family == "trend"
    if setting.call == "root":
        return jaxqn.root(residuals if bars else jax.grad(fun), case.start)
    rows = jaxqn.Constraint(lambda x: x[-2] + x[-1], equals=0.0)
    options = {"constraints": rows} if "constrained" in setting.call else {}
    if "minimize" in setting.call:
        return jaxqn.minimize(fun, case.start, covariance=bars, **options)
    return jaxqn.least_squares(residuals, case.start, covariance=bars and "absolute", **options)


def fit_rows(dtype, setting):
    @jax.jit
    def measure(case):
        def answer(y):
            found = fitted(setting, case, y)
            return found.x, (found.success, found.stderr)

        if setting.mode == "forward":
            return jax.jvp(answer, (case.y,), (case.dy,), has_aux=True)[1:]
        _, pull, rest = jax.vjp(answer, case.y, has_aux=True)
        return pull(case.weights)[0], rest

    eps, square = np.finfo(dtype).eps, setting[:2] == ("trend", "root")
    draw = functools.partial(trend, square=square) if setting.family == "trend" else stiff
    for seed in range(setting.cases):
        rng = np.random.default_rng([setting.n, seed])
        A, matrix, y = draw(rng, setting.n, dtype)
        true = Reference(matrix, "constrained" in setting.call)
        if true.condition > min(0.1 / eps, 1e13):
            continue
        dy = y * rng.normal(size=y.size) if rng.random() < 0.5 else y
        start = true.times(y) / true.norms * (setting.n > 100 or seed % 2)
        arrays = y, start, dy, true.norms * rng.normal(size=setting.n)
        case = Case(A, *(a.astype(dtype) for a in arrays))
        found, (success, stderr) = jax.tree.map(np.asarray, measure(case))
        if setting.mode == "forward":
            found, expected = found * true.norms, true.times(case.dy)
        else:
            expected = true.transposed(case.weights / true.norms)
        factored = square or setting.call == "least_squares"
        difficulty = eps * (true.condition / 1e-2 if factored else true.condition**2 / 1e-3)
        error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        yield "derivative", seed, difficulty, success, error / WRONG
        if stderr is not None:
            errors = np.abs(stderr / true.stderr - 1)
            worst = np.max(errors, where=np.isfinite(errors), initial=0) / WRONG_ERROR_BAR
            known = worst > 1 or np.isfinite(errors).all()
            yield "error bar", seed, difficulty, success, worst if known else np.nan


def lasso(rng, setting, dtype):
    tiny = setting.family == "tiny lasso"
    m = setting.n // (4 if tiny else 5)
    X, k = rng.normal(size=(m, setting.n)), m // (6 if tiny else 8)
    y = X[:, :k] @ rng.normal(size=k) + 0.1 * rng.normal(size=m) * (not tiny or rng.random() < 0.5)
    share = {"float32": 1e-5, "float64": 1e-8}[dtype] if tiny else 1e-2
    y *= 10 ** rng.uniform(-2, 2)
    return X.astype(dtype), y.astype(dtype), (share * np.abs(X.T @ y).max()).astype(dtype)


def exact_lasso(X, y, l1):
    """By LARS, with the derivative by l1 and each variable's slope as a share of l1."""
    X, y, l1 = X.astype(float), y.astype(float), float(l1)
    # Its tolerances are absolute, so it gets a problem with l1 = len(y).
    options = {"alpha_min": 1.0, "method": "lasso", "max_iter": 10_000, "return_path": False}
    signs = np.sign(linear_model.lars_path(X, y * len(y) / l1, **options)[2].round(9))
    kept, (x, dx) = np.flatnonzero(signs), np.zeros((2, X.shape[1]))
    inverse = np.linalg.pinv(X[:, kept])
    dx[kept] = -inverse @ (signs[kept] @ inverse)
    x[kept] = inverse @ y + l1 * dx[kept]
    slopes = np.abs(X.T @ (X @ x - y)) / l1
    assert np.array_equal(np.sign(x), signs) and slopes.max() < 1 + 1e-4
    return x, dx, slopes, np.linalg.cond(X[:, kept])


def lasso_rows(dtype, setting):
    @jax.jit
    def measure(X, y, l1):
        def answer(l1):
            found = jaxqn.least_squares(lambda w: X @ w - y, jnp.zeros(setting.n), l1=l1)
            return found.x, found.success

        return jax.jvp(answer, (l1,), (jnp.ones_like(l1),), has_aux=True)

    for seed in range(setting.cases):
        data = lasso(np.random.default_rng([setting.n, seed]), setting, dtype)
        best, expected, slopes, condition = exact_lasso(*data)
        x, dx, success = map(np.asarray, measure(*data))
        error = np.abs(x - best).max() / np.abs(best).max() / WRONG_LASSO
        eps, size, zero = np.finfo(dtype).eps, np.abs(data[0]).astype(float), best == 0
        rounding = 4 * eps * (size @ np.abs(best)) @ size
        stray = np.any((x != 0) & zero & ((1 - slopes) * data[2] > rounding))
        room = np.where(zero, (1 - slopes) * data[2], np.abs(best) * np.sum(size**2, axis=0))
        difficulty = max(eps * condition**2 / 1e-3, np.max(rounding / room))
        yield "lasso", seed, 0.0, success, max(error, 2.0 * stray) if success else np.nan
        error = np.linalg.norm(dx - expected) / np.linalg.norm(expected)
        yield "derivative", seed, difficulty, success, error / WRONG


def rows_of(dtype, setting):
    """For each value: what it is, its seed, its difficulty and its error as shares of their limits,
    and between those whether the solve succeeded."""
    with harness.default_dtype(dtype):
        rows = list((lasso_rows if "lasso" in setting.family else fit_rows)(dtype, setting))
    jax.clear_caches()
    return rows


def verdict(difficulty, success, error):
    if np.isfinite(error):
        return "right" if error <= 1 else "wrong"
    if difficulty > 1:
        return "beyond the dtype"
    return "needless NaN" if success else "failed solve"


def main():
    flags = harness.options(__doc__)
    settings = [SETTINGS[0]._replace(cases=10)] if flags.quick else SETTINGS
    keys = [(dtype, setting) for dtype in ("float32", "float64") for setting in settings]
    results = harness.resumable("audit-derivatives", flags, keys, lambda key: rows_of(*key))
    counts, faults = collections.defaultdict(collections.Counter), []
    for (dtype, setting), rows in results.items():
        for value, seed, *row in rows:
            found = verdict(*row)
            counts[dtype, value, setting.call][found] += 1
            if found in ("wrong", "needless NaN", "failed solve"):
                faults.append([found, dtype, value, *setting[:4], seed, row[0], row[2]])
    verdicts = ["right", "wrong", "needless NaN", "failed solve", "beyond the dtype"]
    harness.table(
        ["dtype", "Value", "Call", "Runs", *verdicts],
        [[*key, count.total(), *(count[v] for v in verdicts)] for key, count in counts.items()],
    )
    header = ["Fault", "dtype", "Value", *Setting._fields[:4], "Seed", "Difficulty", "Error"]
    harness.table(header, faults)


if __name__ == "__main__":
    main()

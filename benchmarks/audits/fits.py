"""Fits and their sums of squares, on both sides of each change of method, against known answers.

`least_squares` changes to a sparse factor above about 150 variables, or with `sparsity=False` to
products above 1,000. `minimize` changes above 150. The residuals are
z + sin(z)/2 − y, a penalty on differences of z, and one that ties each zᵢ to a distant one, where
z = x / units − offset. Half of the starts are z = 0, and the others z = y. A problem is plain; or
in mixed units of 10^U(−3, 3); or also offset, by 1e3 units (1e9 in float64); or in mixed units and
stiff, with differences of order 1 to 4; or stiff and tied, so that JᵀJ has no band. When stiff, J
has a condition number of up to 1e4, or 1e3 for `minimize`, whose Hessian has the square of that.

The answer is that of sparse Gauss-Newton steps in float64. A success is false if z is off by more
than 1e-5 (1e-2 in float32) plus 100 roundings of the offset.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxqn
from benchmarks.common import harness

RIGHT, OFFSET = {"float64": 1e-5, "float32": 1e-2}, {"float64": 1e9, "float32": 1e3}
KINDS = "plain", "mixed units", "offset", "stiff", "stiff and tied"
SIZES = {
    "least_squares": (30, 140, 170, 1000, 10_000),
    "sparsity=False": (1000, 1001, 10_000),
    "minimize": (150, 151, 1500),
}
DECADES = {"least_squares": 4, "sparsity=False": 4, "minimize": 3}
CALLS = {
    "least_squares": jaxqn.least_squares,
    "sparsity=False": functools.partial(jaxqn.least_squares, sparsity=False),
    "minimize": jaxqn.minimize,
}
WIDTH = 5


class Smoother(NamedTuple):
    x0: np.ndarray
    y: np.ndarray
    units: np.ndarray
    offset: np.ndarray
    stencil: np.ndarray
    tie: np.ndarray

    @classmethod
    def draw(cls, kind, n, decades, dtype, seed):
        rng = np.random.default_rng([seed, KINDS.index(kind)])
        y = np.sin(6 * np.linspace(0, 1, n)) + 0.1 * rng.normal(size=n)
        units = 10 ** (rng.uniform(-3, 3, n) * (kind != "plain"))
        offset = OFFSET[dtype] * (kind == "offset") * (rng.random(n) < 1 / 3)
        order, stiffness = (
            rng.integers(1, WIDTH),
            10 ** (rng.uniform(1, decades) * ("stiff" in kind)),
        )
        stencil = np.diff(np.eye(WIDTH), order, axis=0)[0] * stiffness / 2**order
        tie = np.array(stiffness**0.5 / 2 * ("tied" in kind))
        fields = (y * (seed % 2) + offset) * units, y, units, offset, stencil, tie
        return cls(*(a.astype(dtype) for a in fields))

    def residuals(self, x):
        z = x / self.units - self.offset
        windows = (z[k : z.size - WIDTH + 1 + k] for k in range(WIDTH))
        differences = sum(w * window for w, window in zip(self.stencil, windows, strict=True))
        far = z.size // 7
        return z + jnp.sin(z) / 2 - self.y, differences, self.tie * (z[far:] - z[:-far])

    def answer(self):
        """z, by the augmented system, which does not square the condition number."""
        n, far, tie = self.y.size, self.y.size // 7, float(self.tie)
        diagonals = scipy.sparse.diags_array
        near = diagonals(self.stencil.tolist(), offsets=range(WIDTH), shape=(n - WIDTH + 1, n))
        D = scipy.sparse.vstack(
            [near, diagonals([-tie, tie], offsets=[0, far], shape=(n - far, n))]
        )
        z = np.zeros(n)
        for _ in range(100):
            slope, r = 1 + np.cos(z) / 2, z + np.sin(z) / 2 - self.y
            K = scipy.sparse.bmat([[diagonals(slope**2), D.T], [D, -scipy.sparse.eye(D.shape[0])]])
            step = scipy.sparse.linalg.spsolve(K.tocsc(), -np.r_[slope * r, D @ z])[:n]
            z += step
            if np.abs(step).max() < 1e-9:
                return z
        raise RuntimeError("The reference did not converge.")

    def verdict(self, x, success):
        if not success:
            return "failed"
        error = np.abs(np.asarray(x, float) / self.units - self.offset - self.answer()).max()
        allowed = RIGHT[x.dtype.name] + 100 * np.finfo(x.dtype).eps * self.offset.max()
        return "right" if error <= allowed else "false success"


def solver(entry):
    @harness.on_engine
    def solve(problem):
        squares = lambda x: sum(jnp.sum(r**2) for r in problem.residuals(x)) / 2
        fun = squares if entry == "minimize" else problem.residuals
        result = CALLS[entry](fun, problem.x0)
        return result.x, result.success, result.nfev

    return solve


def audit(entry, n, dtype, seeds):
    """For each run, its kind, its verdict and its evaluations."""
    solve, rows = solver(entry), []
    for kind, seed in itertools.product(KINDS, seeds):
        problem = Smoother.draw(kind, n, DECADES[entry], dtype, seed)
        with harness.default_dtype(dtype):
            x, success, nfev = jax.device_get(solve(problem))
        rows.append([kind, problem.verdict(x, success), int(nfev)])
    return rows


def main():
    flags = harness.options(__doc__)
    keys = [(e, n, dtype) for e in SIZES for n in SIZES[e] for dtype in RIGHT][
        : 1 if flags.quick else None
    ]
    # A dense step at n = 1,000 takes a second or more.
    seeds = lambda key: range(2 if flags.quick or key[:2] == ("sparsity=False", 1000) else 10)
    runs = harness.resumable("audit-fits", flags, keys, lambda key: audit(*key, seeds(key)))
    verdicts = "right", "failed", "false success"
    harness.table(
        ["Call", "n", "dtype", *map(str.capitalize, verdicts), "Evaluations", "Kinds not right"],
        [
            [f"`{entry}`", n, dtype, *(sum(row[1] == v for row in rows) for v in verdicts)]
            + [harness.geometric_mean(row[2] for row in rows)]
            + [", ".join(sorted({row[0] for row in rows if row[1] != "right"})) or None]
            for (entry, n, dtype), rows in runs.items()
        ],
    )


if __name__ == "__main__":
    main()

"""`l1=` beside scikit-learn: a warm-started path of 50 lassos, and a logistic regression.

The data are 200 × 2,000 for the path, which runs down to a hundredth of the largest penalty, and
5,000 × 200 for the regression. Each solver has its loosest tolerance that gets every coefficient
within 1e-6 of scikit-learn's at a tolerance of 1e-13. Compiling is left out.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import linear_model

import jaxqn
from benchmarks.common import harness

TOLERANCES = np.geomspace(1e-4, 1e-12, 17)


def data(m, n):
    rng = np.random.default_rng(0)
    X, true = rng.normal(size=(m, n)), np.zeros(n)
    true[:20] = rng.normal(size=20)
    return X, X @ true, rng


def path(m, n):
    X, signal, rng = data(m, n)
    y, columns = signal + 0.5 * rng.normal(size=m), np.asfortranarray(X)
    alphas = np.abs(X.T @ y).max() / m * np.geomspace(1, 0.01, 50)

    def ours(X, tol):
        def solve(w, alpha):
            w = jaxqn.least_squares(lambda w: X @ w - y, w, l1=m * alpha, gtol=tol).x
            return w, w

        return jax.lax.scan(solve, jnp.zeros(n), alphas)[1]

    options = {"alphas": alphas, "max_iter": 10**6}
    theirs = lambda tol: linear_model.lasso_path(columns, y, tol=tol, **options)[1].T
    return functools.partial(jax.jit(ours), jnp.asarray(X)), theirs


def logistic(m, n):
    X, signal, rng = data(m, n)
    signs, penalty = np.sign(signal + rng.logistic(size=m)), m / 500

    def ours(X, tol):
        fun = lambda w: jnp.sum(jax.nn.softplus(-signs * (X @ w)))
        return jaxqn.minimize(fun, jnp.zeros(n), l1=penalty, gtol=tol).x

    def theirs(tol):
        options = {"solver": "saga", "fit_intercept": False, "max_iter": 10**4, "random_state": 0}
        model = linear_model.LogisticRegression(l1_ratio=1, C=1 / penalty, tol=tol, **options)
        return model.fit(X, signs).coef_[0]

    return functools.partial(jax.jit(ours), jnp.asarray(X)), theirs


def compare(ours, theirs):
    exact = theirs(1e-13)

    def loosest(solve):
        tol = next(tol for tol in TOLERANCES if np.abs(solve(tol) - exact).max() <= 1e-6)
        return lambda: jax.block_until_ready(solve(tol))

    times, found = harness.race({"jaxqn": loosest(ours), "peer": loosest(theirs)}, patience=5)
    differing = np.sum((found["jaxqn"] != 0) != (exact != 0))
    return [times["jaxqn"], times["peer"], times["jaxqn"] / times["peer"], differing]


def main():
    flags = harness.options(__doc__)
    warnings.simplefilter("ignore", FutureWarning)  # newer versions rename C
    shrink = 10 if flags.quick else 1
    rows = [
        ["lasso_path", *compare(*path(200 // shrink, 2000 // shrink))],
        ["saga", *compare(*logistic(5000 // shrink, 200 // shrink))],
    ]
    harness.table(["Peer", "jaxqn, s", "The peer, s", "Ratio", "Zeros that differ"], rows)


if __name__ == "__main__":
    main()

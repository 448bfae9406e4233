"""1,024 portfolios of 8 assets, with bounds, a budget and a cap on the variance.

They are solved under `vmap`, beside a loop of SLSQP with exact derivatives in NumPy. SLSQP gets the
loosest `ftol`, in decades, at which 99% of its returns agree with its best ones to six digits.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from benchmarks.common import harness

ASSETS = 8
RNG = np.random.default_rng(0)
FACTORS = 0.15 * RNG.normal(size=(ASSETS, 3))
COVARIANCE = FACTORS @ FACTORS.T + np.diag(RNG.uniform(0.01, 0.04, ASSETS))
CAP, EVEN = 0.012, np.full(ASSETS, 1 / ASSETS)


def by_jaxqn(returns):
    variance = jaxqn.Constraint(lambda w: w @ COVARIANCE @ w, upper=CAP)
    rows = [jaxqn.Constraint(jnp.sum, equals=1.0), variance]
    found = jaxqn.minimize(lambda w: -returns @ w, EVEN, bounds=(0, 1), constraints=rows)
    return jnp.where(found.success, found.fun, jnp.nan)


def by_slsqp(batch, ftol):
    ones, twice = np.ones(ASSETS), 2 * COVARIANCE
    rows = [
        {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": lambda w: ones},
        {"type": "ineq", "fun": lambda w: CAP - w @ COVARIANCE @ w, "jac": lambda w: -twice @ w},
    ]
    options = {"bounds": scipy.optimize.Bounds(0, 1), "constraints": rows, "tol": ftol}
    both = lambda w, returns: (-returns @ w, -returns)
    solve = functools.partial(scipy.optimize.minimize, both, EVEN, method="SLSQP", jac=True)
    return np.array([solve(args=(returns,), **options).fun for returns in batch])


def main():
    flags = harness.options(__doc__)
    batch = np.random.default_rng(1).uniform(0.02, 0.12, (8 if flags.quick else 1024, ASSETS))
    best = by_slsqp(batch, 1e-14)
    right = lambda found: np.mean(np.isclose(found, best, rtol=1e-6, atol=0)) >= 0.99
    ftol = next(tol for tol in np.logspace(-6, -14, 9) if right(by_slsqp(batch, tol)))
    runners = harness.compile_all({"jaxqn": jax.vmap(by_jaxqn)}, batch)
    seconds, found = harness.race(runners | {"SLSQP": lambda: by_slsqp(batch, ftol)}, patience=5)
    assert right(found["jaxqn"])
    ours, theirs = seconds.values()
    header = ["Portfolios", "jaxqn, ms", "SLSQP, ms", "Its ftol", "SLSQP / jaxqn"]
    harness.table(header, [[len(batch), 1e3 * ours, 1e3 * theirs, float(ftol), theirs / ours]])


if __name__ == "__main__":
    main()

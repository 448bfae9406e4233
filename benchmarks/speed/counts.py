"""20,000 spots of photon counts, by `poisson_residuals` and by `minimize` of the likelihood.

Both run under `vmap` with default options, on one core as with `taskset -c 0`. They must agree to a
hundredth of a standard error, or a tenth in float32, on all but a thousandth of those solved.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks.common import harness

U, V = (axis.ravel() for axis in np.mgrid[-3.0:4, -3.0:4])
AGREEMENT = {"float64": 0.01, "float32": 0.1}


def spot(p):
    return p[0] * jnp.exp(-((U - p[1]) ** 2 + (V - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


def by_residuals(start, n):
    return jaxqn.least_squares(lambda p: jaxqn.poisson_residuals(spot(p), n), start)


def by_likelihood(start, n):
    return jaxqn.minimize(lambda p: jnp.sum(spot(p) - n * jnp.log(spot(p))), start)


def compare(count, height, level, dtype):
    rng, typical = np.random.default_rng(0), np.array([height, 0, 0, 1.3, level], float)
    truths = typical * rng.uniform(0.8, 1.2, (count, 5))
    truths[:, 1:3] = rng.uniform(-0.5, 0.5, (count, 2))
    counts = rng.poisson(jax.vmap(spot)(truths)).astype(dtype)
    start = typical * [0.8, 0, 0, 0.8, 0.8]
    shown = lambda solve: jax.vmap(lambda n: ((r := solve(start, n)).x, r.success, r.nfev))
    programs = {"residuals": shown(by_residuals), "minimize": shown(by_likelihood)}
    times, found = harness.race(harness.compile_all(programs, counts), rounds=2)
    (x, success, nfev), (other, its_success, its_nfev) = found.values()
    J = np.asarray(jax.jacfwd(spot)(typical))
    errors = np.sqrt(np.diag(np.linalg.inv(J.T / np.asarray(spot(typical)) @ J)))
    agreed = np.all(np.abs(x - other) < AGREEMENT[dtype] * errors, axis=1)
    assert agreed[success & its_success].mean() >= 0.999
    failures = f"{np.sum(~success)}; {np.sum(~its_success)}"
    ours, theirs = times.values()
    return (
        failures,
        f"{nfev.mean():.1f}; {its_nfev.mean():.1f}",
        1e3 * ours,
        1e3 * theirs,
        ours / theirs,
    )


if __name__ == "__main__":
    flags, rows = harness.options(__doc__), []
    for dtype in ["float64"] if flags.quick else AGREEMENT:
        for height, level in [(100, 10)] if flags.quick else [(100, 10), (20, 2)]:
            with harness.default_dtype(dtype):
                rows.append(
                    [dtype, height, *compare(50 if flags.quick else 20_000, height, level, dtype)]
                )
    header = ["Height", "Failures", "Evaluations", "ms", "minimize's", "Ratio"]
    harness.table(["dtype", *header], rows)

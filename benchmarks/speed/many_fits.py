"""2,048 small fits under `vmap`, beside JAX peers under `vmap` and `lax.map`, and a SciPy loop.

Run it on one core, as with `taskset -c 0`. A fit is right if each parameter is within a thousandth
of a standard error of SciPy's at tight tolerances, or a tenth in float32. Each JAX solver gets the
loosest tolerance, in decades, at which 99% of its fits are right. jaxqn's is `ftol`, and it also
runs with its default options, which ask for all the digits.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jaxqn
from benchmarks.common import harness, solvers

U, V = (axis.ravel() for axis in np.mgrid[-3.0:4, -3.0:4])
T = np.linspace(0, 5, 32)
RIGHT = {"float64": 1e-3, "float32": 1e-1}
TOLERANCES = np.logspace(1, -8, 10)


def spot(p, exp=jnp.exp):
    u, v = U.astype(p.dtype), V.astype(p.dtype)
    return p[0] * exp(-((u - p[1]) ** 2 + (v - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


def decays(p, exp=jnp.exp):
    t = T.astype(p.dtype)
    return p[0] * exp(-p[1] * t) + p[2] * exp(-p[3] * t)


# Each model, with its typical parameters, the start, and the noise.
MODELS = {
    "a Gaussian spot on 7 × 7 pixels": (spot, [100, 0.2, -0.2, 1.3, 10], [80, 0, 0, 1, 5], 3),
    "two exponentials at 32 points": (decays, [2, 3, 1, 0.4], [1, 2, 0.5, 0.2], 0.01),
}


def by_jaxqn(residuals, x0, tol):
    return jaxqn.least_squares(residuals, x0, ftol=tol).x


def by_optimistix(solver, residuals, x0, tol):
    fun = lambda x, _: residuals(x)
    return optimistix.least_squares(fun, solver(tol, tol), x0, max_steps=200, throw=False).value


def by_jaxopt(residuals, x0, tol):
    options = {"maxiter": 200, "tol": tol, "solver": "cholesky", "materialize_jac": True}
    return solvers.jaxopt.LevenbergMarquardt(residuals, **options).run(x0)[0]


def on_the_sum(solver, residuals, x0, tol):
    return solver(lambda x: jnp.sum(residuals(x) ** 2) / 2, x0, tol, 200)[0]


PEERS = {
    "optimistix LevenbergMarquardt": functools.partial(
        by_optimistix, optimistix.LevenbergMarquardt
    ),
    "optimistix GaussNewton": functools.partial(by_optimistix, optimistix.GaussNewton),
    "jaxopt LevenbergMarquardt": by_jaxopt,
    "optimistix BFGS": functools.partial(on_the_sum, solvers.COMPILED["optimistix BFGS"]),
    "jax.scipy BFGS": functools.partial(on_the_sum, solvers.COMPILED["jax.scipy BFGS"]),
}


SOLVERS = {"jaxqn": by_jaxqn} | PEERS
OURS = "jaxqn, vmap", "jaxqn by default, vmap"


def by_scipy(model, x0, data, **options):
    fit = lambda y: scipy.optimize.leastsq(
        lambda p: model(p, np.exp) - y, np.array(x0, float), full_output=True, **options
    )
    return [fit(y)[:2] for y in data]


def draw(title, count):
    """Noisy data for `count` fits of a model."""
    model, typical, _, noise = MODELS[title]
    rng = np.random.default_rng(0)
    truths = typical * rng.uniform(0.8, 1.2, (count, len(typical)))
    return np.array([rng.normal(model(p, np.exp), noise) for p in truths])


def entrants(title, data, dtype, peers):
    """{solver: its fit of one row}, and a function for the share of the fits that are right."""
    model, _, x0, noise = MODELS[title]
    best, covariances = map(
        np.array, zip(*by_scipy(model, x0, data, ftol=1e-15, xtol=1e-15), strict=True)
    )
    errors = noise * np.sqrt(np.einsum("kii->ki", covariances))
    right = lambda x: float(np.mean(np.all(np.abs(x - best) <= RIGHT[dtype] * errors, axis=1)))
    Y, start = jnp.asarray(data, dtype), jnp.asarray(x0, dtype)

    fits = {"jaxqn by default": lambda y: by_jaxqn(lambda p: model(p) - y, start, None)}
    for name in ["jaxqn", *peers]:
        one = lambda tol, y, name=name: SOLVERS[name](lambda p: model(p) - y, start, tol)
        every = jax.jit(jax.vmap(one, (None, 0)))
        enough = (tol for tol in TOLERANCES if right(every(tol, Y)) >= 0.99)
        fits[name] = functools.partial(one, float(next(enough, TOLERANCES[-1])))
    return fits, right


def measure(title, data, dtype, peers):
    """{solver: seconds} and {solver: the share of its fits that are right}."""
    fits, right = entrants(title, data, dtype, peers)
    programs = {f"{name}, vmap": jax.vmap(fit) for name, fit in fits.items()}
    programs |= {f"{name}, map": functools.partial(jax.lax.map, fits[name]) for name in peers}
    seconds, outputs = harness.race(
        harness.compile_all(programs, jnp.asarray(data, dtype)), 15, 0.5
    )
    model, _, x0, _ = MODELS[title]
    began = time.perf_counter()
    outputs["SciPy leastsq, a loop"] = [x for x, _ in by_scipy(model, x0, data)]
    seconds["SciPy leastsq, a loop"] = time.perf_counter() - began
    return seconds, {name: right(np.array(x)) for name, x in outputs.items()}


def main():
    flags = harness.options(__doc__)
    cut, rows, summary = slice(1 if flags.quick else None), [], []
    for dtype in list(RIGHT)[cut]:
        for title in list(MODELS)[cut]:
            data = draw(title, 16 if flags.quick else 2048)
            with harness.default_dtype(dtype):
                seconds, right = measure(title, data, dtype, list(PEERS)[cut])
            rows += [
                [
                    title,
                    dtype,
                    name,
                    spent * 1e3,
                    spent / seconds["jaxqn, vmap"],
                    f"{right[name]:.1%}",
                ]
                for name, spent in sorted(seconds.items(), key=lambda pair: pair[1])
            ]
            assert all(right[name] >= 0.99 for name in OURS)
            best = min((k for k in seconds if k not in OURS and right[k] >= 0.99), key=seconds.get)
            speeds = [seconds[best] / seconds[name] for name in OURS]
            summary.append([title, dtype, seconds[OURS[0]] * 1e3, best, *speeds])
    harness.table(["Model", "dtype", "Solver", "ms", "Time / jaxqn's", "Right"], rows)
    means = [harness.geometric_mean(row[column] for row in summary) for column in (4, 5)]
    header = ["Model", "dtype", "jaxqn, ms", "The fastest peer", "Its time / jaxqn's"]
    harness.table(
        [*header, "The same, with jaxqn's defaults"],
        [*summary, ["geometric mean", None, None, None, *means]],
    )


if __name__ == "__main__":
    main()

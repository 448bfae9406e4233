"""Box bounds beside SciPy's L-BFGS-B: the 85 bounded CUTEst problems, and 1,024 curve fits.

Solved: the projected gradient is at most max(1e-6, 1e-12·max|g₀|) within 5,000 evaluations.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from benchmarks.common import contest, harness, solvers
from benchmarks.problems import cutest_problems, fits


def stationarity(g, x, bounds):
    return np.max(np.abs(np.clip(x - g, *bounds) - x), axis=-1)


def measure(name):
    problem = cutest_problems.bounded()[name]
    fun, bounds = (
        cutest_problems.objective(problem),
        tuple(np.array(b, float) for b in problem.bounds),
    )
    x0, budget = np.clip(problem.y0, *bounds), cutest_problems.MAX_EVALS
    value_and_grad = jax.jit(jax.value_and_grad(fun))
    gtol = cutest_problems.tolerance(value_and_grad(x0)[1])
    runs = {
        "jaxqn": solvers.ours(fun, x0, gtol, budget, bounds=bounds),
        "SciPy": solvers.scipy_lbfgsb(value_and_grad, x0, gtol, budget, bounds),
    }
    passed = lambda x: stationarity(value_and_grad(x)[1], x, bounds) <= gtol
    return {solver: [int(count)] if passed(x) else None for solver, (x, count) in runs.items()}


def cutest(flags):
    names = list(cutest_problems.bounded())[: 2 if flags.quick else None]
    results = harness.resumable("bounded", flags, names, measure)
    ratios = contest.ratios(results.values(), "jaxqn", "SciPy", 0)
    solved = [sum(bool(row[solver]) for row in results.values()) for solver in ("jaxqn", "SciPy")]
    header = ["Problems", "jaxqn solves", "SciPy solves", "Evaluations / SciPy's", "Median"]
    harness.table(
        header, [[len(names), *solved, harness.geometric_mean(ratios), float(np.median(ratios))]]
    )
    print(
        "Not solved by jaxqn:", *(name for name, row in results.items() if not row["jaxqn"]), "\n"
    )


def curve_fits(count):
    """One fit for each noisy copy of the measured curve."""
    loss, y = fits.decay_curve()
    data = jnp.asarray(y * np.random.default_rng(0).lognormal(0, 0.1, (count, len(y))))
    x0, bounds = jnp.array([1, 1, 0.5, 0.1]), (np.zeros(4), np.array([2.0, 5, 5, 5]))
    lbfgsb = solvers.jaxopt.LBFGSB(loss, tol=1e-6, maxiter=100)
    programs = {
        "jaxqn, vmap": lambda y: jaxqn.minimize(loss, x0, y, bounds=bounds, gtol=1e-6).x,
        "jaxopt LBFGSB, vmap": lambda y: lbfgsb.run(x0, tuple(map(jnp.asarray, bounds)), y).params,
    }
    runners = harness.compile_all({name: jax.vmap(f) for name, f in programs.items()}, data)

    value_and_grad = jax.jit(jax.value_and_grad(loss))
    value_and_grad(np.array(x0), np.array(y))
    on_host = lambda x, y: tuple(map(np.array, value_and_grad(x, y)))
    keywords = {
        "jac": True,
        "bounds": scipy.optimize.Bounds(*bounds),
        "options": {"gtol": 1e-6, "ftol": 0},
    }
    runners["SciPy, loop"] = lambda: np.array(
        [scipy.optimize.minimize(on_host, x0, (y,), **keywords).x for y in np.array(data)]
    )

    seconds, outputs = harness.race(runners, 10, 2)
    solved = lambda x: np.mean(stationarity(jax.vmap(jax.grad(loss))(x, data), x, bounds) <= 1e-6)
    rows = [
        [name, t * 1e3, t / seconds["jaxqn, vmap"], f"{solved(outputs[name]):.1%}"]
        for name, t in seconds.items()
    ]
    harness.table([f"{count:,} fits", "ms", "This / jaxqn", "Solved"], rows)


if __name__ == "__main__":
    flags = harness.options(__doc__, only={"choices": ["cutest", "fits"]})
    if flags.only != "fits":
        cutest(flags)
    if flags.only != "cutest":
        curve_fits(16 if flags.quick else 1024)

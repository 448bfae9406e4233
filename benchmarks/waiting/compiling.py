"""The time to trace and compile a solve under jit, beside a loop over `optax.lbfgs`.

Each program is compiled with every cache cold, in turns, and timed by its best of three. Fusions
are the routines that XLA compiles, and tests/integration/test_program_size.py bounds their number.
"""

import gc
import time

import jax
import jax.numpy as jnp

import jaxqn
from benchmarks.common import harness, solvers
from benchmarks.problems import fits
from benchmarks.speed import many_fits

FIT = "two exponentials at 32 points"


def minimizing(fun):
    solve = lambda solver, **options: lambda x0: solver(fun, x0, 1e-6, 5000, **options)[0]
    return {
        "optax": solve(solvers.optax_lbfgs),
        "minimize": solve(solvers.ours),
        "minimize, check=False": solve(solvers.ours, check=False),
    }


def fitting():
    model, _, x0, _ = many_fits.MODELS[FIT]
    x0, y = jnp.array(x0, float), many_fits.draw(FIT, 1)[0]
    residuals, fun = lambda p: model(p) - y, lambda p, c=1: jnp.sum((model(p) - c * y) ** 2) / 2
    fit = lambda **options: lambda x0: jaxqn.least_squares(residuals, x0, **options).x
    answer = lambda c, x0: jaxqn.minimize(fun, x0, c, gtol=1e-6, max_evals=5000).x.sum()
    return x0, minimizing(fun) | {
        "least_squares": fit(),
        "least_squares, check=False": fit(check=False),
        "the gradient of minimize": lambda x0: jax.grad(answer)(1.0, x0),
    }


def measure(x0, programs, rounds):
    """{name: (seconds, fusions)}."""
    found = {}
    for name, program in [*programs.items()] * rounds:
        jax.clear_caches()
        gc.collect()
        began = time.perf_counter()
        compiled = jax.jit(lambda x0, program=program: program(x0)).lower(x0).compile()
        cost = time.perf_counter() - began, compiled.as_text().count(" fusion(")
        found[name] = min(cost, found.get(name, cost))
        assert jnp.all(jnp.isfinite(compiled(x0)))
    return found


def main():
    flags = harness.options(__doc__)
    rosenbrock, (loss, weights) = jaxqn.problems.get("Ext. Rosenbrock", 2), fits.breast_cancer()
    cases = {
        "Rosenbrock, n = 2": (rosenbrock.x0, minimizing(rosenbrock.fun)),
        "two exponentials, n = 4": fitting(),
        "breast cancer, n = 31": (weights, minimizing(loss)),
    }
    rows = []
    for title in list(cases)[: 1 if flags.quick else None]:
        found = measure(*cases[title], 1 if flags.quick else 3)
        rows += [[title, k, t, t / found["optax"][0], count] for k, (t, count) in found.items()]
    harness.table(["Problem", "Program", "Seconds", "This / optax", "Fusions"], rows)


if __name__ == "__main__":
    main()

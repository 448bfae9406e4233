"""Many variables: time an iteration, time to solution, and memory."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks.common import harness, solvers
from benchmarks.problems.springs import optax_steps, ours, springs

ITERATIONS = 50
FEW_ITERATIONS = 15  # "auto" is at the minimum after 17
MEMORY = 10
OURS = {"lbfgs": "lbfgs", "lbfgs, scalar": jaxqn.LBFGS(scaling="scalar"), "mmsr1": "mmsr1"}
AUTO = {"auto": "auto"}
DENSE = ["ssbfgs", "ssbroyden"]


def jaxopt_steps(x0, iterations):
    found = solvers.jaxopt.LBFGS(springs, tol=0.0, maxiter=iterations).run(x0)
    return found.params, found.state.iter_num


def optimistix_steps(x0, iterations):
    # Its steps are trials, accepted or not, so this can only flatter it.
    return solvers.LIMITED_MEMORY["optimistix LBFGS"](springs, x0, 0.0, iterations)


def floor(x0, iterations):
    """The least that L-BFGS can do: two passes over the history an iteration."""
    history = jnp.cos(jnp.arange(2 * MEMORY)[:, None] + x0[None] + jnp.arange(len(x0))) / len(x0)
    two_passes = lambda _, v: (history @ v) @ history + 1
    return jax.lax.fori_loop(0, iterations, two_passes, x0), iterations


def vectors(function, x0):
    """The compiled program's working memory and outputs, in units of x."""
    memory = jax.jit(function).lower(x0).compile().memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / (x0.size * x0.dtype.itemsize)


def per_iteration(x0, methods, iterations):
    peers = {"optax": optax_steps, "optimistix": optimistix_steps, "jaxopt": jaxopt_steps}
    programs = {name: functools.partial(ours, method) for name, method in methods.items()}
    everyone = programs | peers | {"two passes": floor}
    everyone = {name: functools.partial(p, iterations=iterations) for name, p in everyone.items()}
    seconds, outputs = harness.race(harness.compile_all(everyone, x0), 3, 20)
    for name in [*programs, *peers]:  # f must fall a thousandfold in 50 iterations, or at that rate
        assert springs(outputs[name][0]) < 0.1 ** (0.06 * iterations) * springs(x0), name
    each = {name: seconds[name] / int(outputs[name][1]) for name in seconds}
    best = min(each[name] for name in peers)
    own = vectors(jax.value_and_grad(springs), x0) - 1  # besides the gradient itself
    memory = {name: vectors(everyone[name], x0) - own for name in programs}
    harness.table(
        [
            f"n = {x0.size:,}, {iterations} iterations",
            "ms an iteration",
            "Fastest peer / this",
            "This / two passes",
            "Vectors",
        ],
        [
            [name, t * 1e3, best / t, t / each["two passes"], memory.get(name)]
            for name, t in each.items()
        ],
    )


def dense(n):
    """An iteration beside the one product with H that no dense method can do without."""
    x0, H = jnp.zeros(n), jnp.eye(n)
    programs = {name: functools.partial(ours, name, iterations=64) for name in DENSE}
    products = lambda H: (jax.lax.fori_loop(0, 64, lambda _, v: H @ v, x0 + 1), 64)
    runners = harness.compile_all(programs, x0) | harness.compile_all({"product": products}, H)
    seconds, outputs = harness.race(runners, 7, 10)
    assert all(springs(outputs[name][0]) < 1e-3 * springs(x0) for name in DENSE)
    each = {name: seconds[name] / int(outputs[name][1]) for name in seconds}
    rows = [[name, each[name] * 1e3, each[name] / each["product"]] for name in DENSE]
    harness.table([f"n = {n:,}", "ms an iteration", "In products with H"], rows)


def to_solution(x0):
    programs = {k: functools.partial(solvers.ours, method=m) for k, m in (AUTO | OURS).items()}
    programs["optax"] = solvers.optax_lbfgs
    programs = {
        k: functools.partial(s, springs, gtol=1e-4, budget=2000) for k, s in programs.items()
    }
    seconds, outputs = harness.race(harness.compile_all(programs, x0), 1)
    assert all(jnp.max(jnp.abs(jax.grad(springs)(x))) <= 1e-4 for x, _ in outputs.values())
    rows = [[name, int(outputs[name][1]), t, seconds["optax"] / t] for name, t in seconds.items()]
    harness.table(["To a gradient of 1e-4", "Evaluations", "Seconds", "optax / this"], rows)


def float32_sizes(sizes):
    def gentle(x):
        stiffness = 1 + jnp.arange(len(x), dtype=x.dtype) / len(x)
        return 1 + jnp.sum(stiffness * (x - 1) ** 2 + 0.1)

    def solve(x0):
        result = jaxqn.minimize(gentle, x0, method="mmsr1", gtol=1e-4)
        return jnp.max(jnp.abs(result.x - 1)), result.fun, result.nit, result.success

    rows = []
    for n in sizes:
        x0 = jnp.zeros(n, jnp.float32)
        seconds, outputs = harness.race(harness.compile_all({n: solve}, x0), 2, 5)
        error, f, nit, success = map(np.asarray, outputs[n])
        assert success
        each = seconds[n] / nit / n * 1e9
        rows.append(
            [
                f"{n:,}",
                int(nit),
                each,
                vectors(solve, x0),
                float(error),
                abs(float(f) / (1 + n / 10) - 1),
            ]
        )
    harness.table(
        [
            "mmsr1, float32, n",
            "Iterations",
            "ns an iteration and variable",
            "Vectors",
            "Error in x",
            "Relative error in f",
        ],
        rows,
    )


if __name__ == "__main__":
    flags = harness.options(__doc__)
    start = jnp.zeros(10**4 if flags.quick else 10**6)
    per_iteration(start, OURS, ITERATIONS)
    per_iteration(start, AUTO, FEW_ITERATIONS)
    dense(400 if flags.quick else 3000)
    to_solution(start)
    float32_sizes([10**4] if flags.quick else [10**6, 10**7, 10**8])

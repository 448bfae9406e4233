"""An audit of the derivative of a solve, on the problems of `benchmarks.problems.sensitivities`.

A derivative is wrong if it is finite and off by over 1% of its norm. A second derivative of x is as
large as the square of the first, even where that cancels in u, and is judged at that size. The
dtype resolves a case if the condition number in scaled variables is under 1e-3/eps. Where the
reference has no digits either, the case is left out. jaxqn solves each problem with default
options. The peers start at the minimum, so that only their derivatives are judged; optimistix takes
no bounds, and jaxopt has only reverse mode.
"""

import collections
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks.common import harness
from benchmarks.problems import sensitivities

WRONG, RESOLVED = 1e-2, 1e-3
MODES = {
    "forward": jax.jacfwd,
    "reverse": jax.jacrev,
    "vmap": lambda f: lambda t: jax.jacrev(lambda t: jax.vmap(f)(jnp.stack([t, t]))[1])(t),
    "forward over reverse": jax.hessian,
    "reverse over reverse": lambda f: jax.jacrev(jax.jacrev(f)),
}
CONTAINERS = {
    "array": (lambda x: x, lambda x: x),
    "pytree": (
        lambda x: {"a": x[0], "b": [x[1:, None]]},
        lambda t: jnp.r_[t["a"], t["b"][0][:, 0]],
    ),
    "complex": (lambda x: x[::2] + 1j * x[1::2], lambda z: jnp.c_[z.real, z.imag].ravel()),
}


class Setting(NamedTuple):
    """What one compiled program is specific to."""

    n: int
    mode: str
    container: str
    direct: bool | None
    bounded: bool
    squares: bool
    cases: int


SETTINGS = [
    Setting(1, "reverse", "array", None, True, False, 40),
    Setting(2, "forward", "complex", None, False, True, 100),
    Setting(3, "reverse over reverse", "array", None, True, True, 80),
    Setting(6, "reverse", "pytree", None, False, False, 150),
    Setting(6, "forward", "array", False, True, True, 120),
    Setting(12, "forward over reverse", "pytree", False, False, True, 80),
    Setting(20, "vmap", "array", None, True, False, 150),
    Setting(20, "reverse", "complex", False, False, False, 100),
    Setting(60, "forward", "pytree", None, True, True, 80),
    Setting(100, "reverse", "array", None, False, True, 80),
    Setting(100, "forward over reverse", "array", None, True, False, 40),
    Setting(300, "forward", "array", None, False, False, 16),
    Setting(300, "reverse", "array", True, True, True, 12),
    Setting(1000, "forward", "array", None, True, True, 5),  # in reverse, 1,000 solves a case
]


def ours(setting, problem, theta):
    pack, unpack = CONTAINERS[setting.container]
    found = jaxqn.minimize(
        lambda x: problem.f(unpack(x), theta, setting.squares),
        pack(problem.start),
        bounds=tuple(map(pack, problem.bounds(theta))) if setting.bounded else None,
        implicit=jaxqn.Implicit(direct=setting.direct),
    )
    return unpack(found.x)


def with_optimistix(linear, setting, problem, theta):
    import lineax
    import optimistix

    return optimistix.minimise(
        lambda x, theta: problem.f(x, theta, setting.squares),
        optimistix.BFGS(1e-6, 1e-6),
        problem.minimum,
        theta,
        max_steps=1,
        throw=False,
        adjoint=optimistix.ImplicitAdjoint(getattr(lineax, linear)()),
    ).value


def with_jaxopt(linear, setting, problem, theta):
    from benchmarks.common.solvers import jaxopt

    eps = float(jnp.finfo(theta.dtype).eps)
    solve = getattr(jaxopt.linear_solve, f"solve_{linear.lower()}")
    solve = functools.partial(solve, tol=10 * eps, maxiter=20_000) if linear == "CG" else solve
    fun = lambda x, theta, problem: problem.f(x, theta, setting.squares)
    options = {"maxiter": 0, "implicit_diff_solve": solve}
    if setting.bounded:
        solver, bounds = jaxopt.LBFGSB(fun, **options), problem.bounds(theta)
        return solver.run(problem.minimum, bounds, theta, problem).params
    return jaxopt.LBFGS(fun, **options).run(problem.minimum, theta, problem).params


no_bounds = lambda setting: not setting.bounded
reverse_only = lambda setting: "forward" not in setting.mode
LIBRARIES = {
    "jaxqn": (ours, lambda setting: True),
    "optimistix, LU": (functools.partial(with_optimistix, "LU"), no_bounds),
    "optimistix, SVD": (functools.partial(with_optimistix, "SVD"), no_bounds),
    "jaxopt, LU": (functools.partial(with_jaxopt, "LU"), reverse_only),
    "jaxopt, CG": (functools.partial(with_jaxopt, "CG"), reverse_only),
}


def errors(library, dtype, setting, first_seed=0):
    """For each case: its seed, eps times its condition number, and the relative error."""

    @jax.jit
    def derivative(problem):
        u = lambda theta: problem.u(LIBRARIES[library][0](setting, problem, theta))
        return MODES[setting.mode](u)(jnp.zeros(sensitivities.PARAMETERS))

    rows = []
    for seed in range(first_seed, first_seed + setting.cases):
        problem = sensitivities.draw(setting.n, dtype, setting.squares, setting.bounded, seed)
        true = sensitivities.truth(problem, setting.squares)
        if true.first is None:
            continue
        try:
            with harness.default_dtype(dtype):
                found = np.asarray(derivative(problem), float)
        except (jax.errors.JaxRuntimeError, ValueError):  # as where lineax's solve fails
            if library == "jaxqn":
                raise
            found = np.nan * true.first
        expected = true.first if found.ndim == 2 else true.second
        first = np.linalg.norm(true.first)
        size = first if found.ndim == 2 else max(first, first**2, np.linalg.norm(expected))
        error = np.linalg.norm(found - expected) / size
        rows.append([seed, true.condition * float(np.finfo(dtype).eps), error])
    jax.clear_caches()
    return rows


def verdict(difficulty, error):
    if np.isfinite(error):
        return "right" if error <= WRONG else "wrong"
    return "NaN, resolved" if difficulty <= RESOLVED else "NaN, unresolved"


def main():
    flags = harness.options(__doc__, only={"choices": LIBRARIES})
    settings = [SETTINGS[3]._replace(cases=5)] if flags.quick else SETTINGS
    dtypes = ["float64"] if flags.quick else sensitivities.UNIT_DECADES
    keys = [
        (library, dtype, setting)
        for library, dtype, setting in itertools.product(LIBRARIES, dtypes, settings)
        if flags.only in (None, library) and LIBRARIES[library][1](setting)
    ]
    results = harness.resumable("derivatives", flags, keys, lambda key: errors(*key))
    counts, faults = collections.defaultdict(collections.Counter), []
    for (library, dtype, setting), rows in results.items():
        for seed, difficulty, error in rows:
            found = verdict(difficulty, error)
            counts[library, dtype][found] += 1
            if library == "jaxqn" and found in ("wrong", "NaN, resolved"):
                faults.append([dtype, *setting[:4], seed, difficulty, error])
    verdicts = ["right", "wrong", "NaN, resolved", "NaN, unresolved"]
    harness.table(
        ["Library", "dtype", "Cases", *verdicts],
        [[*key, count.total(), *(count[v] for v in verdicts)] for key, count in counts.items()],
    )
    harness.table(["dtype", *Setting._fields[:4], "Seed", "eps·κ", "Error"], faults)


if __name__ == "__main__":
    main()

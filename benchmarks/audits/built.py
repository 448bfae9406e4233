"""An audit on random convex problems with constraints, each built from a chosen solution.

Each has equalities, curved inequalities and bounds. Some of those bind, some are weakly active,
and some repeat or add up others. The variables, the rows and f each have a random unit from 1e-4
to 1e4, and a quarter of the starts are 0. An answer is right if it is within 1e-6 of the solution
in the original units, or 3e-3 in float32. The derivative is that of x as f is tilted, in both
modes. It is right if it is within 1e-4 of the closed form, or 3e-2 in float32. Where a weakly
active constraint makes two one-sided derivatives, it must be NaN or that near to both.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxqn
from benchmarks.common import harness

RIGHT = {"float64": (1e-6, 1e-4), "float32": (3e-3, 3e-2)}


class Case(NamedTuple):
    """In d = x / units − solution, the rows are Ad − ‖Bd‖²/2, and f is convex."""

    x0: np.ndarray
    solution: np.ndarray
    units: np.ndarray
    f_unit: float
    row_units: np.ndarray
    g: np.ndarray
    H: np.ndarray
    A: np.ndarray
    B: np.ndarray
    limits: np.ndarray
    bounds: np.ndarray
    tilt: np.ndarray


def draw(seed, n=6, m=8):
    """A case, and the derivatives of d by the tilt if the weak rows let go and if they hold."""
    rng = np.random.default_rng(seed)
    A = np.vstack([rng.normal(size=(m, n)), np.eye(n)])
    B = rng.normal(size=(m, 2, n)) / 2 * (rng.random(m) < 0.6)[:, None, None]
    active = rng.permutation(m + n)[: rng.integers(1, n + 1)]
    while np.linalg.cond(A[active]) > 30:
        active = active[:-1]
    kinds = np.full(m + n, "loose", object)
    kinds[active] = rng.choice(["equal", "strong", "weak"], len(active), p=[0.35, 0.55, 0.1])
    kinds[m:][kinds[m:] == "equal"] = "strong"
    B[kinds[:m] == "equal"] = 0
    weights = np.where(kinds == "equal", rng.normal(size=m + n), rng.uniform(0.3, 2, m + n))
    multipliers = np.where(np.isin(kinds, ["equal", "strong"]), weights, 0)
    lower = np.where(kinds == "loose", -rng.uniform(0.3, 3, m + n), 0)
    upper = np.where(kinds == "equal", 0, np.inf)
    for row in np.flatnonzero(kinds[:m] == "loose")[: rng.integers(0, 3)]:
        if len(firm := np.flatnonzero(multipliers[:m])):
            i, j = rng.choice(firm, 2)
            j = i if B[[i, j]].any() or kinds[i] != kinds[j] else j
            A[row], B[row], lower[row], upper[row] = A[i] + A[j], B[i] * 2**0.5, 0, upper[i]

    root, solution, tilt = rng.normal(size=(n, n)), rng.normal(size=n), rng.normal(size=n)
    H = root @ root.T / n + np.eye(n) / 4
    units, row_units, f_unit = (10 ** rng.uniform(-4, 4, size) for size in (n, m, ()))
    x0 = (solution + 2 * rng.normal(size=n)) * units * (rng.random() > 0.25)
    limits = np.stack([lower[:m], upper[:m]]) * row_units
    bounds = (np.stack([lower[m:], upper[m:]]) + solution) * units
    parts = f_unit, row_units, multipliers @ A, H, A[:m], B, limits, bounds, tilt

    def derivative(held):
        Z = scipy.linalg.null_space(A[held]) if held.any() else np.eye(n)
        curvature = H + np.einsum("i,ika,ikb->ab", multipliers[:m], B, B)
        return Z @ np.linalg.solve(Z.T @ curvature @ Z, Z.T @ tilt)

    sides = derivative(multipliers != 0), derivative(kinds != "loose")
    return Case(x0, solution, units, *parts), np.stack(sides)


def solve(case, angle=0.0, **options):
    def f(x):
        d = x / case.units - case.solution
        return case.f_unit * ((case.g - angle * case.tilt + case.H @ d / 2) @ d + jnp.sum(d**4) / 4)

    def c(x):
        d = x / case.units - case.solution
        return case.row_units * (case.A @ d - jnp.sum((case.B @ d) ** 2, axis=1) / 2)

    rows = jaxqn.Constraint(c, *case.limits)
    return jaxqn.minimize(f, case.x0, constraints=rows, bounds=tuple(case.bounds), **options)


def outcome(case, **options):
    """Success, d, its derivative in both modes, and the evaluations."""

    def answer(angle):
        result = solve(case, angle, **options)
        return result.x / case.units - case.solution, result

    d, push, result = jax.linearize(answer, jnp.zeros((), case.x0.dtype), has_aux=True)
    one = jnp.ones((), d.dtype)
    pulled = jax.vmap(jax.linear_transpose(push, one))(jnp.eye(d.size, dtype=d.dtype))[0]
    return result.success, d, jnp.stack([push(one), pulled]), result.nfev


def audit(seeds, dtype, n=6, m=8, **options):
    """For each seed: success, a right answer, a right derivative, a wrong one, and evaluations."""
    cases, expected = zip(*(draw(seed, n, m) for seed in seeds), strict=True)
    with harness.default_dtype(dtype):
        batch = jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves), dtype), *cases)
        every = jax.jit(lambda batch: jax.lax.map(lambda case: outcome(case, **options), batch))
        success, d, found, nfev = map(np.asarray, every(batch))
    sides = np.array(expected)
    size = np.maximum(np.abs(sides).max(axis=(1, 2), keepdims=True), 1)
    near = np.abs(found[:, :, None] - sides[:, None]).max(axis=2) <= RIGHT[dtype][1] * size
    kink = np.ptp(sides, axis=1).max(axis=1)[:, None, None] > 1e-9
    agrees = np.all(near | (np.isnan(found) & kink), axis=(1, 2))
    wrong = np.any(np.isfinite(found) & ~near, axis=(1, 2))
    return success, np.abs(d).max(axis=1) <= RIGHT[dtype][0], agrees, wrong, nfev


if __name__ == "__main__":
    flags, rows = harness.options(__doc__), []
    sizes = [(6, 8, 10)] if flags.quick else [(3, 4, 1000), (6, 8, 1000), (20, 15, 300)]
    for (n, m, count), dtype in itertools.product(sizes, RIGHT):
        success, right, agrees, wrong, nfev = audit(range(count), dtype, n, m)
        tallies = success & right, success & ~right, agrees, wrong
        rows.append(
            [n, m, dtype, count, *map(int, map(sum, tallies)), harness.geometric_mean(nfev)]
        )
    header = ["Solved", "False success", "Derivative right", "Finite and wrong", "Evaluations"]
    harness.table(["n", "Rows", "dtype", "Problems", *header], rows)

"""Constrained solves against known answers, by "auto" or by one `--method`.

- built: a convex, coupled problem made from a chosen solution. It has bounds, three dense rows and
  n/5 sparse ones. Some rows are curved, some are equalities and some do not bind. A quarter of the
  starts are 0. It is plain; or in mixed units, of 10^U(−3, 3) for each variable, each row and f;
  or also offset, with a third of the variables 1e3 of their units from 0 (1e9 in float64); or in
  mixed units and stiff, with curvatures up to 1e4; or in mixed units and a linear program.
- contradiction: the offset problem, with two rows that are a hundred of their roundings apart.
- simplex: the projection of y ~ U(0, 1) on Σx = 1, x ≥ 0.
- Gibbs: the free energy of an ideal gas under four balances, with amounts over twenty decades.
- corner: xᵀQx from 0, with Ax ≥ 0, x ≥ 0 for some variables, and |x| ≤ 1. Q and A are whole.

A success is false if a row, in float64, is off by more than 16 roundings of its own terms, or if x
is off by more than 1e-5 (1e-2 in float32) plus 100 roundings of the largest offset. That error is
in the variables' own units, or for a simplex or a gas in those of the largest. At a corner it is
false if x is still 0 and an eigenvector on some face leads down. Any success on a contradiction is
false, and any other status than INFEASIBLE counts as a failure there.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxqn
from benchmarks.common import harness

RIGHT, OFFSET = {"float64": 1e-5, "float32": 1e-2}, {"float64": 1e9, "float32": 1e3}
ROUNDINGS, DENSE = 16, 3


class Built(NamedTuple):
    """In z = x / units and d = z − solution, a row is aᵀz, less half a weighted sum of d²."""

    x0: np.ndarray
    solution: np.ndarray
    units: np.ndarray
    f_unit: np.ndarray
    row_units: np.ndarray
    g: np.ndarray
    curved: np.ndarray
    diagonal: np.ndarray
    coupling: np.ndarray
    dense: np.ndarray
    sparse: np.ndarray
    columns: np.ndarray
    bends: np.ndarray
    limits: np.ndarray
    bounds: np.ndarray

    def f(self, x):
        d = x / self.units - self.solution
        squares = self.diagonal @ d**2 + jnp.sum(jnp.diff(d) ** 2 + d[1:] ** 4 / 10)
        squares += jnp.sum((self.coupling @ d) ** 2)
        return self.f_unit * (self.g @ d + self.curved * squares / 2)

    def rows(self, x, xp=jnp):
        z = x / self.units
        squares = (z - self.solution) ** 2
        dense = self.dense @ z - self.bends[:DENSE] * squares.mean() / 2
        terms = self.sparse * z[self.columns] - self.bends[DENSE:, None] * squares[self.columns] / 2
        return self.row_units * xp.append(dense, terms.sum(axis=1))

    def terms(self, x):
        z = np.abs(x / self.units)
        sparse = np.sum(np.abs(self.sparse) * z[self.columns], axis=1)
        return self.row_units * np.append(np.abs(self.dense) @ z, sparse)

    def solve(self, **options):
        options |= {"constraints": jaxqn.Constraint(self.rows, *self.limits)}
        return jaxqn.minimize(self.f, self.x0, bounds=tuple(self.bounds), **options)

    def is_right(self, x, dtype):
        eps, c = np.finfo(dtype).eps, self.rows(x, np)
        met = np.abs(c - c.clip(*self.limits)) <= ROUNDINGS * eps * (self.terms(x) + np.abs(c))
        error = np.abs(x / self.units - self.solution).max()
        return met.all() and error <= RIGHT[dtype] + 100 * eps * np.abs(self.solution).max()


def built(rng, n, dtype, mixed=True, offset=False, stiff=False, linear=False, contradiction=False):
    k, m = n // 5, n // 5 + DENSE
    dense, sparse = rng.normal(size=(DENSE, n)) / n**0.5, rng.normal(size=(k, 3))
    # Each sparse row has a variable of its own, which no bound holds, so the rows are independent.
    order = rng.permutation(n)
    columns = np.c_[order[:k], rng.choice(order[k:], (k, 2))]
    sparse[:, 0] += np.sign(sparse[:, 0]) / 2
    kind = rng.integers(3 - linear, size=m)
    kind[: DENSE * linear] = 2
    equal, binds = kind == 0, kind < 2
    multipliers = binds * np.where(equal, rng.normal(size=m), rng.uniform(0.3, 2, m))
    bends = ~equal * rng.random(m) * (rng.random(m) < 0.5) * (not linear)
    held = np.isin(np.arange(n), order[k if linear else -k :])
    g = multipliers[:DENSE] @ dense + held * rng.uniform(0.3, 2, n)
    np.add.at(g, columns, multipliers[DENSE:, None] * sparse)

    units, row_units, f_unit = (10 ** (mixed * rng.uniform(-3, 3, size)) for size in (n, m, ()))
    centre = offset * OFFSET[dtype] * (rng.random(n) < 1 / 3)
    solution = centre + rng.normal(size=n)
    x0 = (centre + (rng.random() > 0.25) * (solution - centre + 2 * rng.normal(size=n))) * units
    diagonal = 10 ** rng.uniform(-0.5, 4 if stiff else 0.5, n)
    coupling = rng.normal(size=(3, n)) * ((1e4 if stiff else 1) / n) ** 0.5
    floor = np.where(held, 0, np.where(rng.random(n) < 0.3, -rng.uniform(0.3, 3, n), -np.inf))
    bounds = np.stack([(solution + floor) * units, np.full(n, np.inf)])
    if contradiction:
        columns[1], sparse[1], bends[DENSE : DENSE + 2] = columns[0], -sparse[0], 0
    curved = np.float64(not linear)
    parts = f_unit, row_units, g, curved, diagonal, coupling, dense, sparse, columns, bends
    case = Built(x0, solution, units, *parts, None, bounds)
    lower = case.rows(solution * units, np) - ~binds * rng.uniform(0.3, 3, m) * row_units
    if contradiction:
        gap = 100 * np.finfo(dtype).eps * case.terms(solution * units)
        lower[DENSE : DENSE + 2] = (case.rows(solution * units, np) + gap / 2)[DENSE : DENSE + 2]
    return case._replace(limits=np.stack([lower, np.where(equal, lower, np.inf)]))


class Simplex(NamedTuple):
    x0: np.ndarray
    y: np.ndarray

    def solve(self, **options):
        total, distance = jaxqn.Constraint(jnp.sum, equals=1.0), lambda x: (x - self.y) ** 2
        options |= {"constraints": total, "bounds": (0, None)}
        return jaxqn.minimize(lambda x: jnp.sum(distance(x)), self.x0, **options)

    def is_right(self, x, dtype):
        shifts = (np.cumsum(np.sort(self.y)[::-1]) - 1) / np.arange(1, x.size + 1)
        answer = np.maximum(self.y - shifts.max(), 0)
        met = abs(x.sum() - 1) <= ROUNDINGS * np.finfo(dtype).eps * 2
        return met and np.abs(x - answer).max() <= RIGHT[dtype] * answer.max()


def simplex(rng, n, dtype):
    y = rng.random(n)
    return Simplex([0 * y, 0 * y + 1 / n, y][rng.integers(3)], y)


class Gas(NamedTuple):
    x0: np.ndarray
    solution: np.ndarray
    energies: np.ndarray
    atoms: np.ndarray
    totals: np.ndarray

    def solve(self, **options):
        energy = lambda x: x @ (self.energies + jnp.log(x / x.sum()))
        balance = jaxqn.Constraint(lambda x: self.atoms @ x, equals=self.totals)
        return jaxqn.minimize(energy, self.x0, constraints=balance, bounds=(0, None), **options)

    def is_right(self, x, dtype):
        off = np.abs(self.atoms @ x - self.totals)
        met = np.all(off <= ROUNDINGS * np.finfo(dtype).eps * 2 * self.totals)
        return met and np.abs(x - self.solution).max() <= RIGHT[dtype] * self.solution.max()


def gas(rng, n, dtype):
    """At the solution, each species' potential is the sum of those of its atoms."""
    atoms = np.c_[np.eye(4), rng.integers(0, 4, (4, n - 4))]
    atoms[0, ~atoms.any(axis=0)] = 1
    solution = 10 ** np.r_[rng.uniform(0, 2, 4), rng.uniform(-18, 2, n - 4)]
    energies = rng.normal(size=4) * 5 @ atoms - np.log(solution / solution.sum())
    return Gas(np.ones(n), solution, energies, atoms, atoms @ solution)


class Corner(NamedTuple):
    Q: np.ndarray
    A: np.ndarray
    lower: np.ndarray

    def solve(self, **options):
        rows = jaxqn.Constraint(lambda x: self.A @ x, lower=0.0) if len(self.A) else ()
        options |= {"constraints": rows, "bounds": (self.lower, 1.0)}
        return jaxqn.minimize(lambda x: x @ self.Q @ x, jnp.zeros_like(self.lower), **options)

    def is_right(self, x, dtype):
        return np.abs(x).max() > 1e-2 or not self.is_saddle()

    def is_saddle(self):
        """The least of xᵀQx / xᵀx on a cone is an eigenvalue of Q on one of its faces."""
        walls = np.r_[self.A, np.eye(len(self.Q))[self.lower == 0]]
        for face in itertools.product([False, True], repeat=len(walls)):
            Z = scipy.linalg.null_space(walls * np.c_[list(face)]) if face else np.eye(len(self.Q))
            values, vectors = np.linalg.eigh(Z.T @ self.Q @ Z)
            slacks = walls @ Z @ vectors[:, values < -1e-9]
            if np.any(np.all(slacks > -1e-9, axis=0) | np.all(slacks < 1e-9, axis=0)):
                return True
        return False


def corner(rng, n, dtype, rows=4):
    Q = np.triu(rng.integers(-3, 4, (n, n))) + np.eye(n) * rng.integers(4)
    bounded = rng.random(n) < (0.3 if rows else 0.9)
    A = rng.integers(-2, 3, (rows, n)) * (rng.random((rows, 1)) < 0.85)
    return Corner(Q + np.triu(Q, 1).T, A * 1.0, np.where(bounded, 0, -1.0))


@functools.cache
def _solver(method):
    @harness.on_engine
    def outcome(case):
        result = case.solve(method=method)
        return result.x, result.status, result.success, result.nfev

    return outcome


def audit(draw, n, seeds, dtype, method="auto", **kind):
    """For each seed: whether it is a false success, whether a failure, and its evaluations."""
    runs = []
    for seed in seeds:
        case = draw(np.random.default_rng(seed), n, dtype, **kind)
        case = jax.tree.map(lambda a: a.astype(dtype) if a.dtype == float else a, case)
        with harness.default_dtype(dtype):
            x, status, success, nfev = map(np.asarray, _solver(method)(case))
        if kind.get("contradiction"):
            runs.append((success, not success and status != jaxqn.Status.INFEASIBLE, nfev))
        else:
            case = jax.tree.map(lambda a: a.astype(float) if a.dtype == dtype else a, case)
            runs.append((success and not case.is_right(x.astype(float), dtype), not success, nfev))
    return np.array(runs, int).T


SEEDS = {30: 20, 250: 2, 251: 10, 2500: 2}
FAMILIES = {
    "built, plain": (built, SEEDS, {"mixed": False}),
    "built, mixed units": (built, SEEDS, {}),
    "built, offset": (built, SEEDS, {"offset": True}),
    "built, stiff": (built, SEEDS, {"stiff": True}),
    "built, linear": (built, SEEDS, {"linear": True}),
    "contradiction": (built, SEEDS, {"offset": True, "contradiction": True}),
    "simplex": (simplex, {250: 3, 2500: 6, 100_000: 3}, {}),
    "Gibbs": (gas, {9: 40, 30: 20}, {}),
    "corner": (corner, {4: 300}, {}),
    "corner, bounds alone": (corner, {5: 300}, {"rows": 0}),
}

if __name__ == "__main__":
    flags, rows = harness.options(__doc__, method={"default": "auto"}, only={"default": ""}), []
    families = {"built, offset": (built, {30: 2}, {"offset": True})} if flags.quick else FAMILIES
    for title, (draw, sizes, kind) in families.items():
        if flags.only not in title or (flags.method != "auto" and kind.get("rows") == 0):
            continue
        for n, count in sizes.items():
            found = [audit(draw, n, range(count), dtype, flags.method, **kind) for dtype in RIGHT]
            tallies = [(sum(a), sum(b), harness.geometric_mean(nfev)) for a, b, nfev in found]
            rows.append([title, n, count, *itertools.chain(*tallies)])
    columns = ["False successes, float64", "Failures", "Evaluations"]
    columns += ["False successes, float32", "Failures", "Evaluations"]
    harness.table(["Problems", "n", "Runs in each dtype", *columns], rows)

"""Sparse and wide problems with nothing declared, beside code that is told their structure.

jaxqn has default options and runs under jit, and compiling is left out on both sides. A fit's time
"to the goal" is that of a solve with as few iterations as reach it. The peers are in
`benchmarks.common.by_hand`. GTSAM, if it is installed, takes Gauss-Newton steps on its own form of
each pose graph, until its f has six digits. Without `--data`, the fits are made from seeds.
"""

import functools
import importlib.util
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.flatten_util import ravel_pytree

import jaxqn
from benchmarks.common import by_hand, harness
from benchmarks.problems import public_sparse, sparse_problems, structured
from jaxqn._inputs import structure

SETUP = []  # for each problem, the seconds to find and colour its pattern, and to compile


def compiled(name, solve, *inputs):
    found, spent = structure._found, []

    def timed(*arguments):
        began, pattern = time.perf_counter(), found(*arguments)
        spent.append(time.perf_counter() - began)
        return pattern

    began, structure._found = time.perf_counter(), timed
    program, structure._found = jax.jit(solve).lower(*inputs).compile(), found
    SETUP.extend([name, t, time.perf_counter() - began - t] for t in spent)
    return lambda *inputs: jax.block_until_ready(program(*inputs))


def race(**runners):
    return harness.race(runners, rounds=2, patience=1)


def fit_row(name, residuals, x0, goal, peer, most=1000, **options):
    """`peer(goal)` gives its seconds and its f. A goal of None is six digits of the least f."""
    fit = lambda x, most: jaxqn.least_squares(residuals, x, max_iter=most, history=1001, **options)
    solve = compiled(name, fit, x0, 0)
    began, whole = time.perf_counter(), solve(x0, most)
    in_all, goal = time.perf_counter() - began, goal or float(whole.fun) * (1 + 1e-6)
    assert whole.fun <= goal
    enough = int(np.argmax(whole.history.fun <= goal))
    peer(np.inf)
    seconds, ends = race(ours=lambda: solve(x0, enough).fun, peer=lambda: peer(goal)[1])
    assert max(ends.values()) <= goal, ends
    status = jaxqn.Status(int(whole.status)).name
    ratio = seconds["ours"] / seconds["peer"]
    return [name, seconds["ours"], seconds["peer"], ratio, in_all, status, f"{whole.fun:.8g}"]


def sparse_row(name, problem, goal=None, most=1000):
    residuals, x0, sparsity = problem
    linearize = by_hand.by_sparse_factor(by_hand.sparse_jacobian(residuals, sparsity))
    peer = functools.partial(
        by_hand.levenberg_marquardt, jax.jit(residuals), linearize, x0, damping=1e-8
    )
    return fit_row(name, residuals, x0, goal, peer, most)


def by_gtsam(path, in_space):
    import gtsam

    graph, start = gtsam.readG2o(str(path), in_space)
    size, kind = (6, "Pose3") if in_space else (3, "Pose2")
    firm = gtsam.noiseModel.Isotropic.Sigma(size, 1 / public_sparse.ANCHOR)
    graph.add(getattr(gtsam, f"PriorFactor{kind}")(0, getattr(start, f"at{kind}")(0), firm))
    began, optimizer, path = time.perf_counter(), gtsam.GaussNewtonOptimizer(graph, start), []
    for _ in range(12):
        optimizer.iterate()
        path.append((time.perf_counter() - began, optimizer.error()))
    return next(seconds for seconds, f in path if f <= path[-1][1] * (1 + 1e-6))


def fits(flags):
    if not flags.data:
        size = 400 if flags.quick else 3500
        return [sparse_row("A pose graph", sparse_problems.pose_graph(size))] + (
            []
            if flags.quick
            else [sparse_row("A bundle adjustment", sparse_problems.bundle_adjustment())]
        )
    rows = [
        sparse_row("M3500", public_sparse.m3500(flags.data)),
        sparse_row("sphere2500", public_sparse.sphere2500(flags.data)),
        sparse_row("Ladybug-49", public_sparse.ladybug(flags.data), 13_358, most=40),
    ]
    for name in ("M3500", "sphere2500") if importlib.util.find_spec("gtsam") else ():
        times = [by_gtsam(flags.data / f"{name}.g2o", name != "M3500") for _ in range(3)]
        rows.append([f"{name}, by GTSAM", None, float(np.median(times)), *[None] * 4])
    return rows


def wide(flags):
    residual, weights, points = structured.network(*(12, 100) if flags.quick else (24, 600))
    each = lambda function: lambda weights: jax.vmap(function, (None, 0))(weights, points)
    x0, unravel = ravel_pytree(weights)
    flat = lambda x, point: residual(unravel(x), point)
    linearize = by_hand.through_rows(jax.jit(each(jax.grad(flat))))
    peer = functools.partial(
        by_hand.levenberg_marquardt,
        jax.jit(each(flat)),
        linearize,
        np.asarray(x0),
        damping=1.0,
        most=2000,
    )
    name, goal = f"A network of {x0.size:,} weights", 1e-2 if flags.quick else 1e-6
    return [fit_row(name, each(residual), weights, goal, peer, 400, jac=each(jax.grad(residual)))]


def spectra(flags):
    for count in (20,) if flags.quick else (20, 200, 2000):
        residuals, x0, fixed = structured.spectra(count)
        fit = functools.partial(jaxqn.least_squares, residuals, fixed=fixed)
        programs = {"plain": compiled(f"{count:,} spectra", fit, x0)}
        if count <= 200:
            programs["errors"] = compiled(
                "The same with errors", functools.partial(fit, covariance=True), x0
            )
        seconds, found = race(**{k: functools.partial(run, x0) for k, run in programs.items()})
        assert all(r.success and abs(r.fun / (97 * count) - 1) < 0.1 for r in found.values())
        assert count > 200 or np.all(np.isfinite(found["errors"].covariance))
        ratio = seconds["errors"] / seconds["plain"] if count <= 200 else None
        yield [
            count,
            seconds["plain"],
            1e3 * seconds["plain"] / count,
            int(found["plain"].nit),
            ratio,
        ]


def diffusion(flags):
    for side in (64,) if flags.quick else (128, 512):
        residuals, u0, k = structured.diffusion(side)
        flat = lambda u, k, shape=u0.shape, residuals=residuals: residuals(
            u.reshape(shape), k
        ).ravel()
        line = scipy.sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=u0.shape)
        jacobian = by_hand.sparse_jacobian(flat, scipy.sparse.kronsum(line, line, format="csr"))
        pull = jax.jit(lambda u, k, w, flat=flat: jax.vjp(lambda k: flat(u, k), k)[1](w)[0])
        parts = (lambda u, f=f, k=k: f(u, k) for f in (jax.jit(flat), jacobian))
        newton = functools.partial(by_hand.newton, *parts, u0.ravel())
        root = lambda k, residuals=residuals, u0=u0: jaxqn.root(residuals, u0, (k,)).x.ravel()

        def adjoint(newton=newton, pull=pull, k=k):
            u, lu = newton()
            return np.asarray(pull(u, k, -lu.solve(2 * u, "T")))

        tasks = [(f"Diffusion on {side} × {side}", root, lambda newton=newton: newton()[0])]
        tasks += [
            ("Its gradient", jax.grad(lambda k, root=root: jnp.sum(root(k) ** 2)), adjoint)
        ] * (side < 512)
        for name, ours, peer in tasks:
            runners = {"ours": functools.partial(compiled(name, ours, k), k), "peer": peer}
            seconds, found = harness.heat(runners, 1) if side == 512 else race(**runners)
            assert np.abs(found["ours"] - found["peer"]).max() <= 1e-8 * np.abs(found["peer"]).max()
            yield [name, seconds["ours"], seconds["peer"], seconds["ours"] / seconds["peer"]]


def smoothers(flags):
    for order, weight, dtype in (4, 1e3, "float32"), (6, 1e4, "float64"):
        residuals, y, D = structured.smoother(order, weight)
        K = scipy.sparse.block_array(
            [[np.eye(y.size), D.T], [D, -scipy.sparse.eye_array(len(D))]], format="csc"
        )
        exact = scipy.sparse.linalg.spsolve(K, np.pad(y, (0, len(D))))[: y.size]
        with harness.default_dtype(dtype):
            found = jaxqn.least_squares(residuals, y.astype(dtype))
        yield [
            order,
            dtype,
            bool(found.success),
            int(found.nfev),
            np.abs(np.asarray(found.x) - exact).max(),
        ]


RACED = ["Seconds to the goal", "The peer's", "Ratio", "Seconds in all", "Status", "f"]
TABLES = {
    fits: ["Fit", *RACED],
    wide: ["With jac", *RACED],
    spectra: ["Spectra", "Seconds", "ms for each", "Iterations", "With errors / without"],
    diffusion: ["Root", "Seconds", "The peer's", "Ratio"],
    smoothers: ["Differences of order", "dtype", "Success", "Evaluations", "Error"],
}

if __name__ == "__main__":
    flags = harness.options(
        __doc__,
        data={"type": Path, "help": "the folder of `benchmarks.problems.public_sparse`'s files"},
        only={"nargs": "+", "choices": [table.__name__ for table in TABLES]},
    )
    for table, header in TABLES.items():
        if table.__name__ in (flags.only or [table.__name__]):
            harness.table(header, [*table(flags)])
    harness.table(["Seconds", "To find, colour and plan", "To compile the rest"], SETUP)

"""Batches and large solves beside optax, on whatever device JAX has, in both dtypes.

It needs only the library's own dependencies, and takes optimistix too if that is installed. A CPU
gets smaller problems. Every answer is checked in float64, and times leave compiling out. Rows that
would begin after seven minutes are left out, with a note.
"""

import functools
import importlib.util
import time

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks.common import basic, harness
from benchmarks.problems import springs

DTYPES, SECONDS = ("float32", "float64"), 420
GTOL = {"float32": 1e-3, "float64": 1e-6}
U, V = (axis.ravel() for axis in np.mgrid[-2.0:3, -2.0:3])
SPOT, NOISE = np.array([100, 0.2, -0.2, 1.1, 10]), 3.0

# The least traffic of an iteration, in vectors: x, g, d and one more are read and written, and a
# history of 20 is read twice.
TRAFFIC = {"auto": 48, "mmsr1": 8}


def timed(programs, *inputs):
    return harness.race(harness.compile_all(programs, *inputs), rounds=3, patience=3)


def batched(peers):
    """A CPU may run a peer's lanes faster one by one, so there it gets both ways."""
    ways = {"vmap": jax.vmap}
    if jax.default_backend() == "cpu":
        ways["map"] = lambda solve: functools.partial(jax.lax.map, solve)
    return {f"{k}, {way}": over(solve) for k, solve in peers.items() for way, over in ways.items()}


def in_float64(function, *batches):
    with harness.default_dtype("float64"):
        rows = [np.asarray(batch, float) for batch in batches]
        each = lambda rows: jax.lax.map(lambda row: function(*row), rows, batch_size=2**14)
        return np.asarray(jax.jit(each)(rows))


def batch_rows(title, count, seconds, right):
    assert right["jaxqn"] >= 0.99, right
    own = seconds["jaxqn"]
    return [[title, k, count / t, t / own, f"{right[k]:.1%}"] for k, t in seconds.items()]


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def starts(count, dtype):
    """An answer is right if its gradient meets the tolerance, give or take its rounding."""
    x0, gtol = np.random.default_rng(0).uniform(-5, 5, (count, 2)).astype(dtype), GTOL[dtype]
    ours = lambda x0: jaxqn.multistart(himmelblau, x0, gtol=gtol, max_evals=200).runs.x
    peers = {"optax": lambda x0: basic.optax_lbfgs(himmelblau, x0, gtol, 200)[0]}
    seconds, found = timed({"jaxqn": ours} | batched(peers), x0)
    slope = lambda x: jnp.max(jnp.abs(jax.grad(himmelblau)(x)))
    right = {k: np.mean(in_float64(slope, x) <= 1.1 * gtol) for k, x in found.items()}
    return batch_rows(f"{count:,} starts", count, seconds, right)


def spot(p):
    u, v = U.astype(p.dtype), V.astype(p.dtype)
    return p[0] * jnp.exp(-((u - p[1]) ** 2 + (v - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


def step_left(p, y):
    """The length of Gauss-Newton's step, in standard errors."""
    J = jax.jacfwd(spot)(p)
    g = (spot(p) - y) @ J
    return jnp.sqrt(g @ jnp.linalg.solve(J.T @ J, g)) / NOISE


def fits(count, dtype):
    """A fit is right within a tenth of a standard error. jaxqn has its default options."""
    rng, x0 = np.random.default_rng(0), np.array([80, 0, 0, 1, 5], dtype)
    y = rng.normal(in_float64(spot, SPOT * rng.uniform(0.8, 1.2, (count, 5))), NOISE)
    ours = jax.vmap(lambda y: jaxqn.least_squares(lambda p: spot(p) - y, x0).x)
    squares = lambda y: lambda p: jnp.sum((spot(p) - y) ** 2) / 2
    peers = {"optax": lambda y: basic.optax_lbfgs(squares(y), jnp.array(x0), 0.05, 200)[0]}
    if importlib.util.find_spec("optimistix"):
        import optimistix

        solver, options = optimistix.GaussNewton(1e-2, 1e-2), {"max_steps": 50, "throw": False}
        fit = functools.partial(optimistix.least_squares, lambda p, y: spot(p) - y, solver)
        peers["optimistix"] = lambda y: fit(jnp.array(x0), y, **options).value
    seconds, found = timed({"jaxqn": ours} | batched(peers), y.astype(dtype))
    right = {k: np.mean(in_float64(step_left, x, y) <= 0.1) for k, x in found.items()}
    return batch_rows(f"{count:,} spots of 5 × 5", count, seconds, right)


def large(n, dtype, iterations=12):
    """The bandwidth is that of a loop that reads and writes eight vectors."""
    x0 = jnp.zeros(n, dtype)
    programs = {k: functools.partial(springs.ours, k, iterations=iterations) for k in TRAFFIC}
    programs["optax"] = functools.partial(springs.optax_steps, iterations=iterations)
    seconds, found = timed(programs, x0)
    each = {k: t / int(found[k][1]) for k, t in seconds.items()}
    assert all(springs.springs(x) < 0.2 * springs.springs(x0) for x, _ in found.values())
    stream = lambda a: jax.lax.fori_loop(0, 20, lambda _, a: 0.5 * a + 1, a)
    copy = timed({"copy": stream}, jnp.zeros(8 * n, dtype))[0]["copy"] / (20 * 16)
    # In float64, "auto" holds its history in half the bytes.
    traffic = TRAFFIC | ({"auto": 28} if dtype == "float64" else {})
    share = lambda k: f"{traffic[k] * copy / each[k]:.0%}" if k in traffic else None
    return [[f"{n:,}", k, 1e3 * t, each["optax"] / t, share(k)] for k, t in each.items()]


def network(width, dtype, evaluations=300):
    """Two hidden layers learn a function of two variables, with equal budgets."""
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (20 * width, 2))
    targets = np.sin(3 * points[:, 0]) * np.cos(2 * points[:, 1])
    sizes = [(2, width), (width, width), (width, 1)]
    first = [(rng.normal(size=(a, b)) / a**0.5, rng.normal(size=b) / 4) for a, b in sizes]
    first = jax.tree.map(lambda a: a.astype(dtype), first)

    def loss(layers):
        h = points.astype(layers[0][0].dtype)
        for W, b in layers[:-1]:
            h = jnp.tanh(h @ W + b)
        return jnp.mean(((h @ layers[-1][0] + layers[-1][1])[:, 0] - targets.astype(h.dtype)) ** 2)

    x0, unravel = jax.flatten_util.ravel_pytree(first)
    flat = lambda x: loss(unravel(x))
    programs = {
        "ssbroyden": lambda x: basic.ours(flat, x, 0.0, evaluations, method="ssbroyden")[0],
        "optax": lambda x: basic.optax_lbfgs(flat, x, 0.0, evaluations)[0],
    }
    with jax.default_matmul_precision("highest"):
        seconds, found = timed(programs, x0)
    layers = {k: jax.tree.map(lambda a: np.asarray(a, float), unravel(x)) for k, x in found.items()}
    with harness.default_dtype("float64"):
        losses = {k: float(loss(own)) for k, own in layers.items()}
    assert losses["ssbroyden"] < np.var(targets) / 20, losses
    return [[f"{x0.size:,}", k, t, losses[k]] for k, t in seconds.items()]


def main():
    flags, began = harness.options(__doc__), time.monotonic()
    on_cpu = jax.default_backend() == "cpu"
    count, width = (2**13, 20) if on_cpu else (2**20, 60)
    room = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", 2**33)
    sizes = [n for n in (10**6, 10**7, 10**8)[: 1 if on_cpu else None] if 60 * 8 * n < room]
    count, width, sizes = (64, 6, [10**4]) if flags.quick else (count, width, sizes)
    batches = ["Batch", "Solver", "Solves a second", "Time / jaxqn's", "Right"]
    iterations = ["n", "Method", "ms an iteration", "optax / this", "Share of the bandwidth"]
    tables = [
        (batches, [(starts, count), (fits, count)]),
        (["Weights", "Method", "Seconds", "Loss"], [(network, width)]),
        (iterations, [(large, n) for n in sizes]),
    ]
    for header, tasks in tables:
        rows = []
        for (task, size), dtype in ((t, d) for t in tasks for d in DTYPES[: 2 - flags.quick]):
            if time.monotonic() - began > SECONDS:
                print(f"No time is left for {task.__name__}({size}, {dtype}).")
                continue
            with harness.default_dtype(dtype):
                rows += [[dtype, *row] for row in task(size, dtype)]
        harness.table(["dtype", *header], rows)


if __name__ == "__main__":
    main()

"""`root` and `fixed_point` with default options, on problems whose answers are known.

Heat flows along a rod, across a plate or through a random network, with a cubic loss at each node.
The stiffness, the offset and the start are random, and half the problems have their variables and
equations in units that span six decades. A sealed system has a source and no loss, and so no root.
The small problems are acids, whose unknowns move by decades, and options with a flat start.

Under jit the neighbours are traced, so no pattern is found. `--engine numpy` audits sparse factors.

A success is false if x is off by more than 100 roundings plus half the digits of the answer's
range. A map rounds its own result, so a fixed point is allowed the error which that causes too.
Where that is a tenth of the range, the dtype cannot hold the answer, and a failure does not count.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.scipy.stats import norm

import jaxqn
from benchmarks.common import harness

# Both sides of the change from Newton's method to GMRES, and ten times that size.
SIZES = {"root": (1000, 1001, 10_000), "fixed_point": (64, 65, 640)}
SHAPES, DTYPES = ("rod", "plate", "network"), ("float32", "float64")


class Heat(NamedTuple):
    neighbours: np.ndarray  # four of each node. The index n is the surroundings.
    conductances: np.ndarray
    loss: np.ndarray
    source: np.ndarray
    offset: np.ndarray  # the temperature of the surroundings
    units: np.ndarray  # of x
    row_units: np.ndarray


def inflow(z, heat):
    rise, others = z - heat.offset, jnp.append(z, heat.offset)[heat.neighbours]
    flows = jnp.sum(heat.conductances * (others - z), axis=0)
    return flows - heat.loss * (rise + rise**3) + heat.source


def balance(x, heat):
    return heat.row_units * inflow(x / heat.units, heat)


def relaxation(x, heat):
    return x + heat.units * inflow(x / heat.units, heat) / (heat.conductances.sum(0) + 8)


def connect(shape, n, rng):
    """The neighbours, their conductances, the greatest stiffness, and a rise of size 1."""
    i = np.arange(n)
    if shape == "network":
        return rng.integers(n, size=(4, n)), rng.uniform(0.5, 1.5, (4, n)), 1e3, rng.random(n)
    wave = lambda t: np.sin(np.pi * t) * (1 + np.sin(rng.uniform(2, 9) * t)) / 2
    if shape == "rod":
        neighbours, rise = np.array([i - 1, i + 1, i, i]), wave((i + 1) / (n + 1))
        return np.where(neighbours < 0, n, neighbours), np.ones((4, n)), n**2, rise
    side = int(n**0.5)
    row, column = np.divmod(i, side)
    left, right = np.where(column > 0, i - 1, n), np.where(column < side - 1, i + 1, n)
    neighbours = np.array([left, right, np.where(row > 0, i - side, n), np.minimum(i + side, n)])
    wind = np.outer([1 + rng.uniform(0, 20 / side), 1, 1, 1], np.ones(n))
    return neighbours, wind, n, wave((column + 1) / (side + 1)) * wave((row + 1) / (n / side + 1))


def draw(shape, n, dtype, seed, sealed=False):
    """A system, its start, and its root in the system's own units."""
    rng = np.random.default_rng([SHAPES.index(shape), seed])
    rounded = lambda a: np.asarray(a, dtype).astype(float)
    stiffness, offset = rng.random() ** 0.5, rounded(10 ** rng.uniform(1, 3) * (seed // 2 % 2))
    rough = rng.choice([0, 3])
    neighbours, conductances, stiffest, rise = connect(shape, n, rng)
    conductances = rounded(stiffest**stiffness * conductances)
    units, row_units = rounded(10 ** (rng.uniform(-3, 3, (2, n)) * (seed % 2)))
    source = rise + rise**3 - np.sum(conductances * (np.append(rise, 0)[neighbours] - rise), 0)
    if sealed:
        neighbours, source = np.where(neighbours == n, np.arange(n), neighbours), 1 + rise
    numbers = conductances, not sealed, source, offset, units, row_units
    heat = Heat(neighbours.astype(np.int32), *(np.asarray(a, dtype) for a in numbers))
    return heat, (units * (offset + rough * rng.normal(size=n))).astype(dtype), offset + rise


@functools.cache
def compiled(solver):
    fun = {"root": balance, "fixed_point": relaxation}[solver]
    return harness.on_engine(lambda heat, x0: getattr(jaxqn, solver)(fun, x0, (heat,)))


def heat_case(solver, n, dtype, shape, seed, sealed):
    """Whether there is an answer to find, the success, whether x is right, and the evaluations."""
    heat, x0, exact = draw(shape, n, dtype, seed, sealed)
    result, eps = compiled(solver)(heat, x0), float(np.finfo(dtype).eps)
    roundings = 100 + (solver == "fixed_point") * heat.conductances.sum(0).max()
    allowed = eps**0.5 + roundings * eps * np.abs(exact).max()
    right = np.abs(np.asarray(result.x, float) / heat.units - exact).max() <= allowed
    return not sealed and allowed < 0.1, result.success, right and not sealed, result.nfev


def acid(c, constant, total, sodium, logarithms):
    h, oh, ha, a = c
    laws, constants = jnp.array([h * oh, h * a / ha]), jnp.array([1e-14, constant])
    laws = jnp.log(laws / constants) if logarithms else laws - constants
    return jnp.r_[laws, ha + a - total, h + sodium - oh - a]


def species(constant, total, sodium):
    """H, OH, HA and A at the equilibrium, by bisection on the charge."""
    at = lambda h: np.array([h, 1e-14 / h, *(total * np.array([h, constant]) / (h + constant))])
    charge = lambda v: at(10**v) @ [1, -1, 0, -1] + sodium
    return at(10 ** scipy.optimize.brentq(charge, -16, 2, xtol=1e-14))


def acids(rng, count, dtype, logarithms):
    constant, total = 10 ** rng.uniform(-10, -2, count), 10 ** rng.uniform(-3, 0, count)
    data = np.array([constant, total, total * rng.choice([0, 0.3, 0.8, 1.5], count)], dtype)
    share = rng.choice([0.5, 1e-6], count)
    starts = np.c_[np.full((count, 2), 1e-7), total * (1 - share), total * share].astype(dtype)
    solve = lambda x0, *data: jaxqn.root(acid, x0, (*data, logarithms), bounds=(0, None))
    return harness.for_each(solve, starts, *data), np.array([*map(species, *data.astype(float))])


def call_price(volatility, strike, years):
    d = jnp.log(100 / strike) / (volatility * years**0.5) + volatility * years**0.5 / 2
    return 100 * norm.cdf(d) - strike * norm.cdf(d - volatility * years**0.5)


def calls(rng, count, dtype, bounds):
    years, exact = 10 ** rng.uniform(-2, 0, count), rng.uniform(0.5, 2, count)
    strike = 100 * np.exp(rng.uniform(-2, 2, count) * exact * years**0.5)
    with harness.default_dtype("float64"):
        data = np.array([strike, years, call_price(exact, strike, years)], dtype)
    gap = lambda volatility, strike, years, price: call_price(volatility, strike, years) - price
    return harness.for_each(lambda *data: jaxqn.root(gap, 0.2, data, bounds=bounds), *data), exact


SMALL = {
    "acid, in logarithms": functools.partial(acids, logarithms=True),
    "acid, in quotients": functools.partial(acids, logarithms=False),
    "call": functools.partial(calls, bounds=None),
    "call, with bounds": functools.partial(calls, bounds=(0.01, 5)),
}


def small_cases(name, dtype, count):
    found, exact = SMALL[name](np.random.default_rng(0), count, dtype)
    errors = np.abs(np.asarray(found.x, float) / exact - 1).reshape(count, -1).max(1)
    right = errors <= np.finfo(dtype).eps ** 0.5
    return np.c_[np.ones(count, int), found.success, right, found.nfev]


def summary(cases):
    posed, success, right, evaluations = np.array(cases, int).T
    failed = posed & (1 - success)
    return [
        len(cases),
        np.sum(success & (1 - right)),
        posed.sum(),
        failed.sum(),
        np.median(evaluations),
    ]


def main():
    flags = harness.options(__doc__, seeds={"type": int, "default": 8, "help": "for each shape"})
    sizes = [(solver, n) for solver, ns in SIZES.items() for n in ns]
    sizes, dtypes = ([("fixed_point", 65)], DTYPES[:1]) if flags.quick else (sizes, DTYPES)
    seeds = range(2 if flags.quick else flags.seeds)
    cases = [*itertools.product(SHAPES, seeds, [False])]
    cases += [(shape, k + 1, True) for k, shape in enumerate(SHAPES)]
    keys = [(*size, dtype) for dtype in dtypes for size in sizes]
    keys += [
        (name, None, dtype) for dtype in dtypes for name in [*SMALL][: 1 if flags.quick else None]
    ]

    def measure(key):
        name, n, dtype = key
        with harness.default_dtype(dtype):
            if name in SMALL:
                return small_cases(name, dtype, 25 * len(seeds))
            return [heat_case(*key, *case) for case in cases]

    runs = harness.resumable("audit-roots", flags, keys, measure)
    rows = [[*key, *summary(run)] for key, run in runs.items()]
    rows.append(["All", None, None, *summary([case for run in runs.values() for case in run])])
    counts = ["Problems", "False successes", "With an answer", "Failures", "Median evaluations"]
    harness.table(["Kind", "n", "dtype", *counts], rows)


if __name__ == "__main__":
    main()

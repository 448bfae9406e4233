"""The CUTEst problems, from the `sif2jax` package."""

import csv
import functools
import importlib
import importlib.util
import sys
import types
from pathlib import Path

import numpy as np

MAX_EVALS = 5000

with Path(__file__).with_name("cutest_peers.csv").open() as file:
    LISTED = {row["name"]: row for row in csv.DictReader(file)}


def bare_package():
    """Its folder. `import sif2jax` builds every problem for minutes, which empty parents skip."""
    if "sif2jax" not in sys.modules:
        spec = importlib.util.find_spec("sif2jax")
        if spec is None:
            raise SystemExit('This needs the CUTEst problems: pip install ".[benchmarks]"')
        root = spec.submodule_search_locations[0]
        for name, path in (("sif2jax", root), ("sif2jax.cutest", f"{root}/cutest")):
            sys.modules[name] = types.ModuleType(name)
            sys.modules[name].__path__ = [path]
    return sys.modules["sif2jax"].__path__[0]


@functools.cache
def _collection(kind):
    bare_package()
    module = importlib.import_module(f"sif2jax.cutest._{kind}")
    return {p.name: p for p in getattr(module, f"{kind}_problems")}


def unconstrained():
    return {name: _collection("unconstrained_minimisation")[name] for name in LISTED}


def bounded():
    return {
        name: p
        for name, p in _collection("bounded_minimisation").items()
        if p.num_variables() <= 10_000
    }


def equations():
    return _collection("nonlinear_equations")


def objective(problem):
    return lambda x: problem.objective(x, problem.args)


def tolerance(first_gradient):
    """A problem is solved when max|g| is at most this, with f no higher than at the start."""
    return max(1e-6, 1e-12 * float(np.max(np.abs(first_gradient))))

"""This checkout beside an earlier commit, in one process: evaluations, run time, compile time."""

import contextlib
import functools
import importlib
import io
import itertools
import subprocess
import sys
import tarfile
import tempfile
import time

import jax
import numpy as np

import jaxqn
from benchmarks.common import harness
from benchmarks.speed import many_fits
from benchmarks.speed.small import PROBLEMS
from jaxqn._methods import BY_NAME

LAST_RELEASE = "8f97589"
DTYPES = ("float64", "float32")
LARGE = [("Ext. Rosenbrock", 10**6)]


@contextlib.contextmanager
def checked_out(commit):
    """A folder that holds the package as it was at `commit`."""
    archive = subprocess.check_output(["git", "archive", commit, "jaxqn"], cwd=harness.ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield folder


def package_at(commit):
    """The package as it was at `commit`, imported beside the present one."""

    def unload():
        names = [name for name in sys.modules if name.split(".")[0] == "jaxqn"]
        return {name: sys.modules.pop(name) for name in names}

    with checked_out(commit) as folder:
        present = unload()
        sys.path.insert(0, folder)
        try:
            return importlib.import_module("jaxqn")
        finally:
            sys.path.remove(folder)
            unload()
            sys.modules.update(present)


def evaluations(packages, quick):
    """Every method in both dtypes, each on another function, from five starts. Then some fits."""
    functions = itertools.cycle(jaxqn.problems.names("memoryless")[::3])
    settings = itertools.cycle([{}, {"gtol": 1e-4}, {"bounds": (-0.5, 3)}])
    rows = []

    def compare(labels, entry, fun, x0, dtype, **options):
        starts = np.asarray(x0 * np.random.default_rng(0).uniform(0.5, 1.5, (5, len(x0))), dtype)
        now, then = (
            [int(getattr(p, entry)(fun, x, **options).nfev) for x in starts] for p in packages
        )
        rows.append([*labels, sum(now), sum(then), sum(np.equal(now, then))])

    methods = ["auto"] if quick else ["auto"] * 3 + list(BY_NAME)
    for method, dtype in itertools.product(methods, DTYPES):
        with harness.default_dtype(dtype):
            problem, options = jaxqn.problems.get(next(functions), 12), next(settings)
            labels = method, dtype, problem.name, *(options or "–")
            compare(labels, "minimize", problem.fun, problem.x0, dtype, method=method, **options)
    for title, dtype in itertools.product([] if quick else many_fits.MODELS, DTYPES):
        (model, _, x0, _), y = many_fits.MODELS[title], many_fits.draw(title, 1)[0].astype(dtype)
        with harness.default_dtype(dtype):
            residuals = lambda p, y, model=model: model(p) - y
            labels = "least squares", dtype, title, "–"
            compare(labels, "least_squares", residuals, np.array(x0), dtype, args=y)
    header = ["Method", "dtype", "Function", "Option", "Evaluations", "Then", "Equal, of 5"]
    harness.table(header, rows)


def times(packages, problems):
    rows = []
    for problem in (jaxqn.problems.get(*row) for row in problems):

        def solve(package, x0, fun=problem.fun):
            result = package.minimize(lambda x: fun(x), x0, gtol=1e-6)
            return result.x, result.success

        programs, compiling = {}, {p: [] for p in packages}
        for package in packages * 3:
            jax.clear_caches()
            began = time.perf_counter()
            programs[package] = harness.compile_all(
                {0: functools.partial(solve, package)}, problem.x0
            )[0]
            compiling[package].append(time.perf_counter() - began)
        seconds, outputs = harness.race(
            programs, rounds=200, patience=5, burst=1 + 9 * (problem.n < 1000)
        )
        assert all(success for _, success in outputs.values())
        now, then = packages
        ratios = seconds[now] / seconds[then], min(compiling[now]) / min(compiling[then])
        rows.append([problem.name, problem.n, *ratios])
    means = [harness.geometric_mean(row[column] for row in rows) for column in (2, 3)]
    header = ["Function", "n", "Run time / then", "Compile time / then"]
    harness.table(header, [*rows, ["geometric mean", None, *means]])


if __name__ == "__main__":
    flags = harness.options(
        __doc__, commit={"default": LAST_RELEASE}, only={"choices": ["evaluations", "times"]}
    )
    both = [jaxqn, package_at(flags.commit)]
    if flags.only != "times":
        evaluations(both, flags.quick)
    if flags.only != "evaluations":
        times(both, PROBLEMS[:1] if flags.quick else PROBLEMS + LARGE)

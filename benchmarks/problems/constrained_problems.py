"""CUTEst's constrained problems, from the `sif2jax` package, and the rule that judges them.

cutest_constrained.csv lists the 170 small ones on which some solver has reproduced a published
optimum, with the least f that any has reached. Its `sign` is −1 where sif2jax gives the
inequalities as ≤ 0.
"""

import csv
import functools
import importlib
import re
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

from benchmarks.problems import cutest_problems

with Path(__file__).with_name("cutest_constrained.csv").open() as file:
    LISTED = {row["name"]: row for row in csv.DictReader(file)}

# All with 250 to 10,000 variables and a constraint, that can be loaded by themselves.
LARGE = """
    A0NSDSDS ALJAZZAF CLEUVEN2 CLEUVEN3 CLEUVEN4 CLEUVEN5 CLEUVEN6 CLEUVEN7 CMPC1 CMPC2 CMPC3 CMPC4
    CMPC5 CMPC6 CMPC8 CMPC10 CMPC12 CMPC15 COSHFUN CVXQP1 CVXQP2 CVXQP3 DTOC1L DTOC1NA DTOC1NB
    DTOC1NC DTOC1ND DTOC2 DTOC4 DTOC5 EIGENB2 EIGENBCO EIGENC2 EIGENCCO HADAMARD HAGER1 HAGER2
    HAGER4 HYDROELL LISWET1 LISWET2 LISWET3 LISWET4 LISWET5 LISWET6 LISWET7 LISWET8 LISWET9
    LISWET10 LISWET11 LISWET12 LUKVLE1 LUKVLE3 LUKVLE6 LUKVLE7 LUKVLE8 LUKVLE10 LUKVLE11 LUKVLE13
    LUKVLE15 LUKVLE16 LUKVLE17 LUKVLE18 LUKVLI1 LUKVLI3 LUKVLI6 LUKVLI7 LUKVLI8 LUKVLI10 LUKVLI11
    LUKVLI13 LUKVLI15 LUKVLI16 LUKVLI17 LUKVLI18 MSS2 NCVXQP1 NCVXQP2 NCVXQP3 NCVXQP4 NCVXQP5
    NCVXQP6 NCVXQP7 NCVXQP8 NCVXQP9 OPTCDEG2 OPTCDEG3 OPTCTRL3 OPTCTRL6 ORTHRDS2C ORTHREGC ORTHREGD
    ORTHREGE ORTHRGDS READING1 READING2 READING3 ROSEPETAL TABLE1 TABLE3 TABLE6 TABLE7 TABLE8 TRAINF
    TRO21X5 TRO41X9 YAO
""".split()  # noqa: SIM905

VIOLATION, OPTIMALITY, LEVEL = 1e-6, 1e-5, 1e-6


@functools.cache
def _modules():
    """{problem: its module}. To import a whole family would build every problem in it."""
    root, found = Path(cutest_problems.bare_package()), {}
    for family in ("_quadratic_problems", "_constrained_minimisation"):
        package = types.ModuleType(f"sif2jax.cutest.{family}")
        package.__path__ = [str(root / "cutest" / family)]
        sys.modules.setdefault(package.__name__, package)
        text = (root / "cutest" / family / "__init__.py").read_text()
        for module, names in re.findall(r"^from \.(\w+) import (\([^)]*\)|.*)", text, re.M):
            found |= dict.fromkeys(re.findall(r"\w+", names), f"{package.__name__}.{module}")
    return found


class Problem:
    """Minimise f(x) subject to 0 ≤ c(x) ≤ upper and the bounds. Each upper is 0 or inf."""

    def __init__(self, name):
        self._sif = getattr(importlib.import_module(_modules()[name]), name)()
        listed = LISTED.get(name, {"sign": 1, "least": "nan"})
        self._sign, self.least = int(listed["sign"]), float(listed["least"])
        self.x0, self._args = np.array(self._sif.y0, float), self._sif.args
        sides = self._sif.bounds or (-np.inf, np.inf)
        self.bounds = tuple(np.broadcast_to(side, self.x0.shape).astype(float) for side in sides)
        equalities, inequalities = jax.eval_shape(self._parts, self.x0)
        self.upper = np.repeat([0, np.inf], [equalities.size, inequalities.size])
        self._values = jax.jit(lambda x: (self.f(x), self.c(x)))
        self._slopes = jax.jit(lambda x: (jax.grad(self.f)(x), jax.jacfwd(self.c)(x)))

    def _parts(self, x):
        return [ravel_pytree(part)[0].astype(x.dtype) for part in self._sif.constraint(x)]

    def f(self, x):
        return jnp.asarray(self._sif.objective(x, self._args), x.dtype).reshape(())

    def c(self, x):
        equalities, inequalities = self._parts(x)
        return jnp.append(equalities, self._sign * inequalities)

    def values(self, x):
        return [np.array(a) for a in self._values(x)]

    def slopes(self, x):
        return [np.array(a) for a in self._slopes(x)]

    def meets_kkt(self, x, multipliers):
        """By these multipliers, to the same tolerances, as shares of 1 or of the largest term."""
        (c, pull), g = jax.vjp(self.c, x), jax.grad(self.f)(x)
        values, pushes = np.append(x, c), np.append(g - pull(multipliers)[0], multipliers)
        below = values - np.append(self.bounds[0], 0 * c)
        above = np.append(self.bounds[1], self.upper) - values
        gaps = np.where(pushes > 0, below, above).clip(0, 1)
        feasible = np.minimum(below, above).min() >= -VIOLATION * max(1, np.abs(x).max())
        size = max(1, np.abs(g).max())
        return bool(feasible and np.abs(pushes * gaps).max() <= OPTIMALITY * size)

    def is_solved(self, x):
        """Feasible, and either level with the least known f or a Karush-Kuhn-Tucker point.

        For that, multipliers ≥ 0 are fitted to stationarity and complementarity together.
        """
        (f, c), (g, A), identity = self.values(x), self.slopes(x), np.eye(x.size)
        slack = np.concatenate([c, self.upper - c, x - self.bounds[0], self.bounds[1] - x])
        if not (np.isfinite(f) and np.all(slack >= -VIOLATION)):
            return False
        if abs(f - self.least) <= LEVEL * max(1, abs(self.least)):
            return True
        slack[: 2 * c.size][np.tile(self.upper == 0, 2)] = 0
        normals, limited = np.vstack([A, -A, identity, -identity]), np.isfinite(slack)
        matrix = np.vstack([normals[limited].T, np.diag(np.maximum(slack[limited], 0))])
        target = np.pad(g, (0, limited.sum())) / max(1, np.abs(g).max())
        if not np.isfinite(matrix.sum() + target.sum()):
            return False
        matrix /= np.linalg.norm(matrix, axis=0).clip(1e-300)
        fitted = scipy.optimize.nnls(matrix, target, maxiter=100 * matrix.shape[1])[0]
        return bool(np.abs(matrix @ fitted - target).max() <= OPTIMALITY)

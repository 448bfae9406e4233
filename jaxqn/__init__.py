"""Quasi-Newton optimization for JAX. Start with `minimize`."""

import importlib as _importlib
import typing as _typing

from jaxqn import compat
from jaxqn._adapters.as_optax import as_optax
from jaxqn._adapters.scale_by import scale_by_quasi_newton
from jaxqn._api.least_squares import least_squares
from jaxqn._api.map import map as map
from jaxqn._api.minimize import minimize
from jaxqn._api.multistart import MultistartResult, multistart
from jaxqn._api.poisson import poisson_residuals
from jaxqn._api.profile import profile
from jaxqn._api.propagate import propagate
from jaxqn._api.result import Result
from jaxqn._api.resume import resume
from jaxqn._api.root import fixed_point, root
from jaxqn._api.sampling import sample_starts
from jaxqn._api.stepping import init, step
from jaxqn._core.status import Status
from jaxqn._implicit.options import Implicit
from jaxqn._inputs.constraints import Constraint
from jaxqn._line_search import Backtracking, Zoom
from jaxqn._methods import (
    BFGS,
    FRSCG,
    LBFGS,
    MMBFGS,
    MMSR1,
    PDSR1,
    SQNEI,
    SQNLC,
    SR1,
    SSBFGS,
    DenseMethod,
    FactoredSSBFGS,
    Method,
    Pair,
    PsiSR1,
    SQNEvIv,
    SSBroyden,
)
from jaxqn._solver.state import QNState

if _typing.TYPE_CHECKING:
    from jaxqn import problems

__version__ = "0.3.0"

# `map` is left out, so that `from jaxqn import *` does not hide Python's own.
__all__ = [
    "BFGS", "FRSCG", "LBFGS", "MMBFGS", "MMSR1", "PDSR1", "SQNEI", "SQNLC", "SR1", "SSBFGS",
    "Backtracking", "Constraint", "DenseMethod", "FactoredSSBFGS",
    "Implicit", "Method", "MultistartResult", "Pair", "PsiSR1",
    "QNState", "Result", "SQNEvIv", "SSBroyden", "Status", "Zoom", "as_optax", "compat",
    "fixed_point", "init", "least_squares", "minimize", "multistart", "poisson_residuals",
    "problems", "profile", "propagate", "resume", "root", "sample_starts", "scale_by_quasi_newton",
    "step",
]  # fmt: skip


def __getattr__(name: str) -> _typing.Any:
    if name == "problems":  # loaded on first use, to keep `import jaxqn` quick
        return _importlib.import_module("jaxqn.problems")
    raise AttributeError(f"module 'jaxqn' has no attribute {name!r}")

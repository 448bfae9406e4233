"""Reading the options of `root` and `fixed_point`, and what their function returns."""

import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn._core import static
from jaxqn._core.engine import xp
from jaxqn._core.layout import Layout, PyTree
from jaxqn._equations import Dense, Equations, Krylov, Sparse
from jaxqn._inputs import slips
from jaxqn._inputs.variables import as_floats
from jaxqn._objectives.system import System
from jaxqn._runtime import capacity

# A damped step from the Jacobian takes about a second at the first size. A fixed point's J is as a
# rule near −I, which suits GMRES: beyond the second size, one J costs more than two of its cycles.
_MOST_DENSE, _MOST_DENSE_FIXED = 1000, 64

# With SciPy's names for them.
_METHODS = {"auto": None, "newton": True, "hybr": True, "lm": True, "krylov": False}

_OPTIONS = "solver", "tol", "method", "bounds", "max_iter", "max_evals", "max_step", "has_aux"


class Kind(NamedTuple):
    """Which equations the function stands for, and how to solve them."""

    fixed_point: bool
    dense: bool | None = None


def read_kind(given: dict[str, Any]) -> tuple[Kind, dict[str, Any]]:
    """With the other options as `minimize` names them."""
    name = getattr(given["solver"], "__name__", None)
    if name not in ("root", "fixed_point"):
        raise ValueError(
            f"solver must be jaxqn.root, jaxqn.fixed_point or None, not {given['solver']!r}. "
            'For least squares, pass loss="linear".'
        )
    given = {key: value for key, value in given.items() if value is not None}
    slips.check_keywords(given, _OPTIONS)
    method, tol = given.pop("method", "auto"), given.pop("tol", None)
    if not isinstance(method, str) or method.lower() not in _METHODS:
        raise ValueError(f'method must be "auto", "newton" or "krylov", not {method!r}.')
    _check_tol(tol)
    del given["solver"]
    return Kind(name == "fixed_point", _METHODS[method.lower()]), given | {"gtol": tol}


def _check_tol(tol: Any) -> None:
    if tol is None:
        return
    if np.ndim(tol) or not isinstance(tol, numbers.Real | jax.Array | np.ndarray):
        raise TypeError(f"tol must be a single number or None, not {tol!r}.")
    if not isinstance(tol, jax.core.Tracer) and not float(tol) >= 0:
        raise ValueError(f"tol must be at least 0, or None, but is {tol}.")


def algorithm_for(system: System, kind: Kind) -> Equations:
    if system.model.facts.structure:
        return Equations(Sparse(), kind.fixed_point)
    most = _MOST_DENSE_FIXED if kind.fixed_point and not system.is_differenced else _MOST_DENSE
    dense = system.layout.size <= most if kind.dense is None else kind.dense
    if not dense:
        has_descent = system.model.has_reverse or system.is_differenced
        return Equations(Krylov(not kind.fixed_point, has_descent), kind.fixed_point)
    # A damped step factors a matrix of twice the Jacobian's size.
    x: Any = jax.ShapeDtypeStruct((system.layout.size,), system.layout.dtype)
    capacity.check_matrix('method="newton"', x, 'Use method="krylov".', count=2)
    return Equations(Dense(), kind.fixed_point)


def residuals_of(returned: Any, x: PyTree, fixed_point: bool) -> PyTree:
    """From what the function has returned at x, which must be as many numbers."""
    if bool in [getattr(leaf, "dtype", type(leaf)) for leaf in jax.tree.leaves(returned)]:
        raise TypeError(
            "fun returned booleans, and False would pass for 0. To solve a == b, return a - b."
        )
    try:
        returned = as_floats(static.hide(returned, static.is_number))
    except TypeError as error:
        raise TypeError(f"fun must return arrays of numbers ({error}).") from error
    shapes, wanted = (jax.tree.map(np.shape, tree) for tree in (returned, x))
    alike = len({jax.tree.structure(returned), jax.tree.structure(x)}) == 1
    count, size = Layout.of(returned).size, Layout.of(x).size
    if fixed_point and (shapes != wanted or count != size):
        raise ValueError(
            f"For a fixed point, fun must return the structure and shapes of x0, {wanted}, and be "
            f"complex only where x0 is. It returned the shapes {shapes}."
        )
    if count != size or (alike and shapes != wanted and size > 1):
        raise ValueError(
            f"fun must return one residual for each variable, in the shape of x0, {wanted}, but "
            f"returned the shape {shapes}. Those are {count} real numbers for {size}. For more or "
            "fewer equations use least_squares, and to return anything else, has_aux=True."
        )
    return jax.tree.map(xp.subtract, returned, x) if fixed_point else returned

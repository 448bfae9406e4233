"""From the user's `method` and `line_search` to objects that fit the problem."""

import difflib

from jaxqn._core.layout import Layout
from jaxqn._line_search import Backtracking, LineSearch, Zoom
from jaxqn._methods import BY_NAME, LBFGS, SSBFGS, FactoredSSBFGS, LevenbergMarquardt, Method
from jaxqn._methods.lbfgs import rounded_if_long
from jaxqn._runtime import capacity
from jaxqn._solver.line_strategy import LineStrategy
from jaxqn._solver.residuals import Residuals
from jaxqn._solver.strategy import Strategy

# The dense method needs far fewer evaluations on ill-conditioned fits, and on CUTEst the two tie
# near n = 100. By 200 it takes six times as long on a cheap function. Beside an objective that
# reads n²/8 numbers or more, its update is cheap again. See `benchmarks.real_fits`.
_ALWAYS_DENSE = 150
_NEVER_DENSE = 2000

# An iteration of Levenberg-Marquardt takes O(n³) operations, and about a second at this size.
_MOST_COLUMNS = 1000

# In reverse mode, J costs as much as one gradient for each residual.
_MOST_ROWS = 1000

_ALIASES = {"l-bfgs": "lbfgs", "l-bfgs-b": "lbfgs"}


def named(method: str | Method) -> Method | None:
    """The method that `method` stands for; None for "auto"."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(
            f'method must be a name such as "lbfgs" or an object such as jaxqn.LBFGS(), '
            f"not {method!r}."
        )
    name = method.lower().replace("_", "-")
    name = _ALIASES.get(name, name)
    if name != "auto" and name not in BY_NAME:
        guess = "".join(
            f" Did you mean {n!r}?" for n in difflib.get_close_matches(name, BY_NAME, 1)
        )
        raise ValueError(
            f"Unknown method {method!r}.{guess} Choose from auto, {', '.join(BY_NAME)}."
        )
    return BY_NAME.get(name)


def check_line_search(line_search: object) -> None:
    if not isinstance(line_search, LineSearch | None):
        raise TypeError(
            f"line_search must be None, jaxqn.Zoom() or jaxqn.Backtracking(), not {line_search!r}."
        )


def choose(
    method: Method | None, line_search: LineSearch | None, layout: Layout, data_size: int = 0
) -> tuple[Method, Strategy]:
    method = rounded_if_long(method or automatic(layout, data_size), layout.size, layout.dtype)
    capacity.check(method, layout)
    if isinstance(method, LevenbergMarquardt):
        return method, LineStrategy(line_search or Backtracking(), stretches=False)
    return method, LineStrategy(line_search or Zoom(c2=method.c2))


def for_residuals(residuals: Residuals | None, layout: Layout) -> Method | None:
    """Levenberg-Marquardt where the Jacobian is affordable. None leaves the choice by size."""
    if residuals is None or layout.size > _MOST_COLUMNS:
        return None
    fits = capacity.holds_jacobian(residuals.size, layout)
    return (
        LevenbergMarquardt()
        if fits and (residuals.forward or residuals.size <= _MOST_ROWS)
        else None
    )


def automatic(layout: Layout, data_size: int = 0) -> Method:
    n = layout.size
    if n > _NEVER_DENSE or (n > _ALWAYS_DENSE and n * n > 8 * data_size):
        return LBFGS(scaling="adaptive", cubic=True)
    return (SSBFGS if layout.dtype.itemsize == 8 else FactoredSSBFGS)(cubic=True)

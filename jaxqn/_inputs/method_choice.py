"""From the user's `method` and `line_search` to objects that fit the problem."""

import difflib
from typing import Any

import jax

from jaxqn._constrained import (
    SQP,
    AugmentedLagrangian,
    Constrained,
    FactoredInverse,
    Inner,
    Penalised,
)
from jaxqn._core.layout import Layout
from jaxqn._descent import OrthantWise, QuasiNewton, RelativeQuasiNewton
from jaxqn._least_squares import LargeLeastSquares, LeastSquares, SumOfSquares
from jaxqn._line_search import Backtracking, LineSearch, Zoom
from jaxqn._methods import BY_NAME, LBFGS, SSBFGS, FactoredSSBFGS, Method
from jaxqn._methods.delayed import delayed_if_large
from jaxqn._methods.lbfgs import rounded_if_long
from jaxqn._runtime import capacity
from jaxqn._solver.objective import Objective
from jaxqn._solver.state import Stepper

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

# SciPy's methods for least squares. Each is a trust region, as "auto" is.
_FITTING = dict.fromkeys(("lm", "trf", "dogbox"), "auto")

# SciPy's methods for constraints.
_CONSTRAINED = "slsqp", "trust-constr"

# An iteration of SQP takes about (m + n)·n² operations: a tenth of a second at these sizes.
_MOST_FOR_SQP, _MOST_ENTRIES = 250, 10**6


def named(method: str | Method, fitting: bool = False, constrained: bool = False) -> Method | None:
    """The method that `method` stands for; None for "auto"."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(
            f'method must be a name such as "lbfgs" or an object such as jaxqn.LBFGS(), '
            f"not {method!r}."
        )
    name = method.lower().replace("_", "-")
    name = (_ALIASES | _FITTING if fitting else _ALIASES).get(name, name)
    name = "auto" if constrained and name in _CONSTRAINED else name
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


def choose(method: Method | None, layout: Layout, data_size: int = 0) -> Method:
    method = rounded_if_long(method or automatic(layout, data_size), layout.size, layout.dtype)
    capacity.check(method, layout)
    return method


def quasi_newton(method: Method, line_search: LineSearch | None) -> QuasiNewton:
    return QuasiNewton(line_search or Zoom(c2=method.c2), method)


def default_stepper(layout: Layout, line_search: LineSearch | None = None) -> QuasiNewton:
    """That of "auto", for a solve with a check."""
    plain = quasi_newton(choose(None, layout), line_search)
    return RelativeQuasiNewton(plain.line_search, plain.method) if _is_small(layout) else plain


def _is_small(layout: Layout) -> bool:
    return layout.size <= _ALWAYS_DENSE and not layout.intact


def stepper_for(objective: Objective, layout: Layout, choices: Any) -> Stepper:
    method, line_search = choices.method, choices.line_search
    gauss_newton = method is None and not choices.l1
    if gauss_newton and _affords_jacobian(objective, layout):
        return LeastSquares(line_search or Backtracking())
    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    if gauss_newton and isinstance(objective, SumOfSquares) and objective.has_products(x):
        return LargeLeastSquares(line_search or Backtracking())
    if method is None and choices.check and not choices.l1 and _is_small(layout):
        return default_stepper(layout, line_search)
    # Much data may turn "auto" to a dense method, but that needs a flat x.
    data_size = 0 if layout.intact else sum(constant.size for constant in objective.constants)
    stepper = quasi_newton(choose(method, layout, data_size), line_search)
    # Not part of `choose`, since the adapters that call it need H as a plain matrix.
    parts = stepper.line_search, delayed_if_large(stepper.method, layout.size)
    if not choices.l1:
        return QuasiNewton(*parts)
    linear = isinstance(objective, SumOfSquares) and bool(objective.linear().all())
    return OrthantWise(*parts, convex=linear and not objective.may_level)


def suits_sqp(method: Method | None, line_search: LineSearch | None, n: int) -> bool:
    return method is None and line_search is None and n <= _MOST_FOR_SQP


def constrained_stepper(
    problem: Constrained, layout: Layout, choices: Any, bounded: bool
) -> Stepper:
    m, n, may_level = problem.layout.size, layout.size, problem.may_level
    if suits_sqp(choices.method, choices.line_search, n) and m * n <= _MOST_ENTRIES:
        return SQP(FactoredInverse(m, bounded, choices.check), may_level)
    method = choose(choices.method, layout)
    inner = Inner(choices.line_search or Zoom(c2=method.c2), method)
    return AugmentedLagrangian(Penalised(method, m, bounded, choices.check, may_level), inner)


def _affords_jacobian(objective: Objective, layout: Layout) -> bool:
    if not isinstance(objective, SumOfSquares) or layout.size > _MOST_COLUMNS:
        return False
    fits = capacity.holds_jacobian(objective.size, layout)
    return fits and (objective.forward or objective.size <= _MOST_ROWS)


def automatic(layout: Layout, data_size: int = 0) -> Method:
    n = layout.size
    if n > _NEVER_DENSE or (n > _ALWAYS_DENSE and n * n > 8 * data_size):
        return LBFGS(scaling="adaptive", cubic=True)
    return (SSBFGS if layout.dtype.itemsize == 8 else FactoredSSBFGS)(cubic=True)

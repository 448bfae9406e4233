"""From the user's `method` and `line_search` to objects that fit the problem."""

import difflib
from typing import Any

from jaxqn._augmented import AugmentedLagrangian, Inner
from jaxqn._core.layout import Layout
from jaxqn._descent import OrthantWise, QuasiNewton, RelativeQuasiNewton
from jaxqn._inputs import equations
from jaxqn._interior import InteriorPoint
from jaxqn._least_squares import FactoredLeastSquares, LargeLeastSquares, LeastSquares
from jaxqn._line_search import Backtracking, LineSearch, Zoom
from jaxqn._methods import BY_NAME, LBFGS, SSBFGS, FactoredSSBFGS, Method
from jaxqn._methods.delayed import delayed_if_large
from jaxqn._methods.lbfgs import rounded_if_long
from jaxqn._objectives.constrained import Constrained
from jaxqn._objectives.objective import Objective
from jaxqn._objectives.squares import SumOfSquares
from jaxqn._objectives.system import System
from jaxqn._runtime import capacity
from jaxqn._solver.algorithm import Algorithm
from jaxqn._sqp import SQP

# The dense method needs far fewer evaluations on ill-conditioned fits, and on CUTEst the two tie
# near n = 100. By 200 it takes six times as long on a cheap function. Beside an objective that
# reads n²/8 numbers or more, its update is cheap again. See `benchmarks.speed.real_fits`.
_ALWAYS_DENSE = 150
_NEVER_DENSE = 2000

# An iteration of Levenberg-Marquardt takes O(n³) operations, and about a second at this size.
_MOST_COLUMNS = 1000

# To form JJᵀ with this many products takes about a tenth of a second.
_MOST_OPERATIONS = 3 * 10**9

# In reverse mode, J costs as much as one gradient for each residual.
_MOST_ROWS = 1000

_ALIASES = {"l-bfgs": "lbfgs", "l-bfgs-b": "lbfgs"}

# SciPy's methods for least squares. Each is a trust region, as "auto" is.
_FITTING = dict.fromkeys(("lm", "trf", "dogbox"), "auto")

# SciPy's methods for constraints.
_CONSTRAINED = "slsqp", "trust-constr"
INTERIOR = "interior-point"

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
    name = _spelling(method)
    if name == INTERIOR and not constrained:
        raise ValueError(
            f'method="{INTERIOR}" is for constraints=. For bounds alone, leave it out.'
        )
    name = (_ALIASES | _FITTING if fitting else _ALIASES).get(name, name)
    name = "auto" if constrained and name in (*_CONSTRAINED, INTERIOR) else name
    if name != "auto" and name not in BY_NAME:
        guess = "".join(
            f" Did you mean {n!r}?" for n in difflib.get_close_matches(name, BY_NAME, 1)
        )
        raise ValueError(
            f"Unknown method {method!r}.{guess} Choose from auto, {', '.join(BY_NAME)}."
        )
    return BY_NAME.get(name)


def is_interior(method: str | Method) -> bool:
    return isinstance(method, str) and _spelling(method) == INTERIOR


def _spelling(name: str) -> str:
    return name.lower().replace("_", "-")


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


def _is_small(layout: Layout) -> bool:
    return layout.size <= _ALWAYS_DENSE and not layout.intact


def suits_sqp(n: int, m: int) -> bool:
    return n <= _MOST_FOR_SQP and m * n <= _MOST_ENTRIES


def algorithm_for(objective: Objective, layout: Layout, choices: Any) -> Algorithm:
    method, line_search, n = choices.method, choices.line_search, layout.size
    if isinstance(objective, System):
        return equations.algorithm_for(objective, choices.equations)
    if isinstance(objective, Constrained):
        if choices.interior and (objective.is_differenced or not choices.returns.lagrangian):
            raise ValueError(
                f'method="{INTERIOR}" needs functions that JAX can differentiate. Write them in '
                "jax.numpy, or leave the method out."
            )
        if choices.returns.lagrangian and not objective.is_differenced:
            return InteriorPoint(choices.returns.lagrangian, objective.may_level)
        small = suits_sqp(n, objective.model.facts.layout.size)
        # Differences form the whole Jacobian anyway, at each of a first-order method's many steps.
        if method is None and line_search is None and (small or objective.is_differenced):
            return SQP(objective.may_level)
        method = choose(method, layout)
        inner = Inner(line_search or Zoom(c2=method.c2), method)
        return AugmentedLagrangian(inner, objective.may_level)
    if isinstance(objective, SumOfSquares) and method is None and not choices.l1:
        if objective.model.facts.structure or _factors_densely(objective, layout, choices):
            return FactoredLeastSquares(line_search or Backtracking())
        if objective.is_differenced or _affords_jacobian(objective, layout):
            return LeastSquares(line_search or Backtracking())
        if objective.has_products:
            return LargeLeastSquares(line_search or Backtracking())
    # Much data may turn "auto" to a dense method, but that needs a flat x.
    data_size = 0 if layout.intact else objective.model.facts.data_size
    chosen = quasi_newton(choose(method, layout, data_size), line_search)
    if method is None and choices.check and not choices.l1 and _is_small(layout):
        return RelativeQuasiNewton(chosen.line_search, chosen.method)
    # Not part of `choose`, since the adapters that call it need H as a plain matrix.
    parts = chosen.line_search, delayed_if_large(chosen.method, n)
    if not choices.l1:
        return QuasiNewton(*parts)
    linear = isinstance(objective, SumOfSquares) and bool(objective.model.facts.linear.all())
    return OrthantWise(*parts, convex=linear and not objective.may_level)


def _factors_densely(fit: SumOfSquares, layout: Layout, choices: Any) -> bool:
    """A wide fit that is not small, or a large one whose J comes from the user."""
    (fewer, more), has_jac = sorted((fit.size, layout.size)), choices.returns.has_jac
    wide = fit.size < layout.size > _ALWAYS_DENSE and fewer * fewer * more <= _MOST_OPERATIONS
    large = has_jac and layout.size > _MOST_COLUMNS
    return (wide or large) and capacity.holds_jacobian(fit.size, layout)


def _affords_jacobian(fit: SumOfSquares, layout: Layout) -> bool:
    fits = layout.size <= _MOST_COLUMNS and capacity.holds_jacobian(fit.size, layout)
    return fits and (fit.size <= _MOST_ROWS or fit.model.has_forward or not fit.model.has_reverse)


def automatic(layout: Layout, data_size: int = 0) -> Method:
    n = layout.size
    if n > _NEVER_DENSE or (n > _ALWAYS_DENSE and n * n > 8 * data_size):
        return LBFGS(scaling="adaptive", cubic=True)
    return (SSBFGS if layout.dtype.itemsize == 8 else FactoredSSBFGS)(cubic=True)

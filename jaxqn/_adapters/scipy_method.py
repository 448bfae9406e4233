"""A custom method for `scipy.optimize.minimize`, for functions that are not written in JAX."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from jaxqn._adapters.callbacks import reporter
from jaxqn._api import eager
from jaxqn._api.launch import Job, Plain
from jaxqn._api.minimize import read_options
from jaxqn._core.engine import on_numpy
from jaxqn._core.layout import Layout
from jaxqn._core.status import Status
from jaxqn._implicit.options import Implicit
from jaxqn._inputs.constraints import listed
from jaxqn._inputs.options import Reporting
from jaxqn._objectives.rows import Duals
from jaxqn._runtime.callback import Iterate
from jaxqn._runtime.settings import own_settings
from jaxqn._solver.state import QNState

# SciPy's codes, and words for where jaxqn's own would give advice about JAX.
_FAILURES = {
    Status.MAX_ITER: (1, "The iteration budget ran out. Raise the option maxiter."),
    Status.MAX_EVALS: (1, "The evaluation budget ran out. Raise the option maxfun."),
    Status.LINE_SEARCH_FAILED: (
        2,
        "The gradient promised a decrease that the function did not deliver. Check jac with "
        "scipy.optimize.check_grad, and look for a kink, noise or NaN near x.",
    ),
    Status.NON_FINITE: (3, "x0, or the function or its gradient there, is NaN or inf."),
    Status.UNBOUNDED: (2, Status.UNBOUNDED.message),
    Status.DIVERGED: (2, Status.DIVERGED.message),
    Status.INFEASIBLE: (4, Status.INFEASIBLE.message),
    Status.STOPPED: (99, "`callback` raised `StopIteration`."),
}


@own_settings
def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    norm: float = math.inf,
    maxiter: int | None = None,
    maxfun: int | None = None,
    disp: bool = False,
    **unknown: Any,
) -> Any:
    """The default solver, for any Python function. Pass it to SciPy as `method=`.

        >>> from scipy.optimize import minimize, rosen
        >>> result = minimize(rosen, [-1.2, 1.0], method=jaxqn.compat.scipy_method)
        >>> print(result.success, result.x.round(6))
        True [1. 1.]

    It works in float64 whatever JAX's setting, and returns SciPy's `OptimizeResult`. Its `status`
    is 0 for success, 1 when a budget ran out, 2 when no minimum was found, 3 when the start is not
    finite, 4 when the constraints cannot be met, and 99 when the callback raised `StopIteration`.

    Args:
        jac: A function, or True if `fun` returns the gradient too. Otherwise each gradient takes
            about 2n calls of `fun`, all inside the bounds.
        constraints: SciPy's, of any kind. The method is then SQP, with dense matrices. The result
            also has the violation `maxcv`, and `multipliers` as SLSQP gives them: those of the
            equalities, and then one of at least 0 for each finite limit.
        tol: The default for `gtol`. With neither, it solves as far as rounding allows.
        gtol, ftol, xtol, norm, maxiter: Given in SciPy's `options`, as for `jaxqn.minimize`.
        maxfun: It stops once `fun` has been called this often. A gradient under way is finished.
        disp: Print the message at the end.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # slow to import

    if unused := [*unknown, *(k for k, v in (("hess", hess), ("hessp", hessp)) if v is not None)]:
        warnings.warn(f"Unknown solver options: {', '.join(unused)}", OptimizeWarning, stacklevel=4)
    x0 = np.array(x0, float).ravel()
    box, args = _read_bounds(bounds, x0.size), args if isinstance(args, tuple) else (args,)
    objective, constraints = _Objective(fun, jac), listed(constraints)
    gtol = tol if gtol is None else gtol
    given: dict[str, Any] = {"gtol": gtol, "ftol": ftol, "xtol": xtol, "norm": norm}
    given |= {"bounds": tuple(box) if np.isfinite(box).any() else None, "max_iter": maxiter}
    given |= {"has_grad": callable(jac) or jac is True, "constraints": constraints}
    report = callback and reporter(callback)

    def watch(now: Iterate) -> None:
        cast(Callable, report)(OptimizeResult(x=now.x, fun=float(now.fun), nit=now.nit))

    reporting = Reporting(0, False, Implicit(), False)
    job = Job.of(objective, constraints, args, reporting, report and watch, None)
    plain = Plain(is_spent=lambda: maxfun is not None and objective.nfev >= maxfun)
    result = eager.solve(job._replace(plain=plain), x0, read_options(x0, given))
    status, state = Status(int(result.status)), cast(QNState, result.state)
    code, message = _FAILURES.get(status, (0, status.message))
    message = result.message if status == Status.DIVERGED else message
    if disp:
        print(message)
    of_rows = (
        {"multipliers": _as_slsqp(state), "maxcv": float(result.violation)} if constraints else {}
    )
    return OptimizeResult(
        x=np.array(result.x), fun=float(result.fun), jac=np.array(result.grad),
        hess_inv=_hess_inv(state), success=code == 0, status=code, message=message,
        nit=int(result.nit), nfev=objective.nfev, njev=int(result.nfev), **of_rows,
    )  # fmt: skip


# `shgo` takes every method for a string, and looks up this name for the arguments to pass it.
scipy_method.lower = lambda: "_custom"  # type: ignore[attr-defined]


class _Objective:
    """x ↦ f, or with a `jac` (f, g), with the calls counted."""

    def __init__(self, fun: Callable, jac: Any) -> None:
        self._fun, self._jac, self.nfev = fun, jac, 0

    def __call__(self, x: np.ndarray, *args: Any) -> Any:
        self.nfev += 1
        returned = self._fun(x.copy(), *args)
        f, g = returned if self._jac is True else (returned, None)
        if (f := np.asarray(f)).size != 1 or f.dtype.kind not in "biuf":
            raise ValueError(f"fun must return a real scalar, but returned {f!r:.60}.")
        f = f.reshape(()).astype(np.float32 if f.dtype == np.float32 else float)
        if callable(self._jac):
            g = self._jac(x, *args) if np.isfinite(f) else x * np.nan
        elif self._jac is not True:
            return f
        if (g := np.asarray(g, float).ravel()).size != x.size:
            raise ValueError(f"The gradient must have {x.size} entries, as x0, but has {g.size}.")
        return f, g


def _read_bounds(bounds: Any, n: int) -> np.ndarray:
    """The lower and the upper bounds as two rows."""
    if bounds is None or (isinstance(bounds, list | tuple) and not bounds):
        return np.array([[-np.inf] * n, [np.inf] * n])
    try:
        if hasattr(bounds, "lb"):
            sides: tuple = bounds.lb, bounds.ub
        else:
            open_ended = (
                (-np.inf if low is None else low, np.inf if high is None else high)
                for low, high in bounds
            )
            sides = tuple(map(np.hstack, zip(*open_ended, strict=True)))
        box = np.array([np.broadcast_to(side, n) for side in sides], float)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"bounds must be SciPy's Bounds, or a (low, high) pair for each of the {n} variables."
        ) from error
    if not np.all((box[0] <= box[1]) & (box[0] < np.inf) & (box[1] > -np.inf)):
        raise ValueError(Status.INVALID_BOUNDS.message)
    return box


def _as_slsqp(state: QNState) -> np.ndarray:
    """The multipliers of the equalities, and then one of at least 0 for each finite limit.

    A constraint's lower limits precede its upper ones, and go last if it has equalities too.
    """
    (_, *limits), multipliers, _ = cast(Duals, state.duals)
    layout = cast(Layout, state.setup.rows)
    ends = np.cumsum([part.num_leaves for part in layout.treedef.children()])
    ends = np.cumsum([math.prod(leaf.shape) for leaf in layout.leaves])[ends[:-1] - 1]
    equalities, inequalities, last = groups = [], [], []  # type: ignore[var-annotated]
    for lower, upper, own in zip(*(np.split(a, ends) for a in (*limits, multipliers)), strict=True):
        equal = lower == upper
        below, above = (np.isfinite(side) & ~equal for side in (lower, upper))
        equalities.append(own[equal])
        (last if equal.any() else inequalities).append(np.r_[own[below], -own[above]].clip(0))
    return np.concatenate([part for group in groups for part in group])


def _hess_inv(state: QNState) -> Any:
    """A matrix if the method holds one, and otherwise an operator."""
    from scipy.sparse.linalg import LinearOperator  # slow to import

    product, n = functools.partial(_product, state), state.point.x.size
    if state.setup.algorithm.is_dense:
        return np.array([*map(product, np.eye(n))])
    return LinearOperator((n, n), product, product, dtype=float)


def _product(state: QNState, v: np.ndarray) -> np.ndarray:
    with on_numpy(float):
        return state.setup.algorithm.inverse_hessian(state, np.array(v, float).ravel())

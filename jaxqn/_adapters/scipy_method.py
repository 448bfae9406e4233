"""A custom method for `scipy.optimize.minimize`, for functions that are not written in JAX."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxqn._adapters.callbacks import reporter
from jaxqn._adapters.differences import Differences
from jaxqn._adapters.host_constraints import HostConstraints
from jaxqn._api.messages import diverged
from jaxqn._bounds import Box, Unconstrained
from jaxqn._constrained import SQP, Evaluation, FactoredInverse
from jaxqn._core.layout import Layout, Leaf
from jaxqn._core.precision import float64
from jaxqn._core.status import Status
from jaxqn._inputs import method_choice
from jaxqn._inputs.constraints import listed
from jaxqn._inputs.options import read_criteria
from jaxqn._methods import DenseMethod
from jaxqn._runtime.host_solver import HostSolver
from jaxqn._runtime.settings import own_settings
from jaxqn._solver.driver import Start
from jaxqn._solver.objective import Point
from jaxqn._solver.state import QNState, Setup

# With more relative noise than this, differences are too rough for the short probes of float64.
_NOISY = 1e-12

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
    criteria = read_criteria(tol if gtol is None else gtol, ftol, xtol, maxiter, None)
    x0 = np.array(x0, float).ravel()
    box = _read_bounds(bounds, x0.size)
    x0 = np.clip(x0, *box)
    objective = _Objective(fun, jac, args if isinstance(args, tuple) else (args,), box)
    report = None if callback is None else reporter(callback)

    constraints = listed(constraints)
    rows = HostConstraints(constraints, x0, box, objective.args) if constraints else None
    evaluate: Callable = lambda x: (*objective(x), *(rows(x) if rows else ()))
    first = evaluate(x0)
    if rows and not len(first[-1]):  # all the constraints are empty
        rows, first = None, first[:2]
    dtype, promising, status, seen = objective.dtype, objective.promising, None, 0

    def tell(f: float, g: np.ndarray, *linearised: Any) -> None:
        kind: Any = Evaluation if linearised else Point
        with float64():
            solver.tell(kind(None, None, g, np.array(f, dtype), *linearised))

    with float64():
        start = _start(x0, box, criteria, norm, dtype, len(first[-1]) if rows else 0)
        solver = HostSolver(start)
    tell(*first)
    while solver.running and status is None:
        if maxfun is not None and objective.nfev >= maxfun:
            status = Status.MAX_EVALS
            break
        tell(*evaluate(np.asarray(solver.site)))
        if solver.report.nit > seen:
            seen, promising = solver.report.nit, objective.promising
            try:
                if report:
                    x, f, *_ = solver.state().point
                    report(OptimizeResult(x=np.array(x), fun=float(f), nit=seen))
            except StopIteration:
                status = Status.STOPPED

    status = status or Status(solver.report.status)
    with float64():
        state = solver.state().at_best()
    if promising and not rows and status not in _FAILURES and criteria[:3] == (None, None, None):
        status = Status.LINE_SEARCH_FAILED  # noise has passed for curvature in the check
    code, message = _FAILURES.get(status, (0, status.message))
    if status == Status.DIVERGED and state.trail:
        message = diverged(state)
    if disp:
        print(message)
    of_rows = _of_rows(state, rows) if constraints else {}
    return OptimizeResult(
        x=np.array(state.point.x), fun=float(state.point.f), jac=np.array(state.point.g),
        hess_inv=_hess_inv(state), success=code == 0, status=code, message=message,
        nit=solver.report.nit, nfev=objective.nfev, njev=objective.njev, **of_rows,
    )  # fmt: skip


# `shgo` takes every method for a string, and looks up this name for the arguments to pass it.
scipy_method.lower = lambda: "_custom"  # type: ignore[attr-defined]


class _Objective:
    """x ↦ (f, g), with the calls counted. The user's code gets copies, which it may change."""

    def __init__(self, fun: Callable, jac: Any, args: tuple, box: np.ndarray) -> None:
        self.fun, self.jac, self.args, self.box = fun, jac, args, box
        self.nfev = self.njev = 0
        self.dtype: type = np.float64  # of f, or what its noise amounts to
        self.promising = False
        self.differences: Differences | None = None

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        f, g = self._call(x.copy())
        if not math.isfinite(f):
            return f, np.full(x.size, np.nan)
        self.njev += 1
        if callable(self.jac):
            g = self.jac(x.copy(), *self.args)
        elif self.jac is not True:
            value, eps = lambda x: self._call(x)[0], float(np.finfo(self.dtype).eps)
            self.differences = self.differences or Differences(value, x, self.box, eps)
            g = self.differences.gradient(x, f)
            self.promising = self.differences.promising
            if self.differences.noise > _NOISY * abs(f):
                self.dtype = np.float32
        if (g := np.asarray(g, float).ravel()).size != x.size:
            raise ValueError(f"The gradient must have {x.size} entries, as x0, but has {g.size}.")
        return f, g

    def _call(self, x: np.ndarray) -> tuple[float, Any]:
        self.nfev += 1
        returned = self.fun(x, *self.args)
        f, g = returned if self.jac is True else (returned, None)
        if not isinstance(f, float):
            if (f := np.asarray(f)).size != 1 or f.dtype.kind not in "biuf":
                raise ValueError(f"fun must return a real scalar, but returned {f!r:.60}.")
            self.dtype = np.float32 if f.dtype == np.float32 else self.dtype
            f = f.item()
        return float(f), g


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


def _start(
    x0: np.ndarray, box: np.ndarray, criteria: Any, norm: float, dtype: type, m: int
) -> Start:
    layout = Layout(jax.tree.structure(0), (Leaf(x0.shape, x0.dtype, None),))
    stepper = method_choice.default_stepper(layout)
    setup = Setup(stepper, layout, float(np.finfo(dtype).eps), norm, has_grad=True)
    criteria = criteria._make(
        value if value is None else np.array(value, kind)
        for value, kind in zip(criteria, [float] * 3 + [np.int32] * 2, strict=True)
    )
    feasible = Box(*box) if np.isfinite(box).any() else Unconstrained()
    if m:
        sqp = SQP(FactoredInverse(m, isinstance(feasible, Box), check=True), may_level=True)
        setup = replace(setup, stepper=sqp, check=False, rows=Layout.of_vector(m, x0.dtype))
    return Start(setup, criteria, feasible, x0, output=(np.array(np.inf, dtype), None))  # type: ignore[arg-type]


def _of_rows(state: QNState, constraints: HostConstraints | None) -> dict[str, Any]:
    if not (state.duals and constraints):
        return {"multipliers": np.zeros(0), "maxcv": 0.0}
    rows, multipliers = jax.tree.map(np.array, (state.duals.rows, state.duals.multipliers))
    violation = float(np.max(np.abs(rows.c - rows.c.clip(rows.lower, rows.upper))))
    return {"multipliers": constraints.as_slsqp(rows, multipliers), "maxcv": violation}


def _hess_inv(state: QNState) -> Any:
    """A matrix if the method holds one, and otherwise an operator."""
    from scipy.sparse.linalg import LinearOperator

    method, memory, n = state.setup.method, state.memory, state.point.x.size
    if isinstance(method, DenseMethod):
        return np.array(memory)
    # As NumPy's arrays, since a pickled float64 of JAX's would load as float32.
    product = functools.partial(_product, method, jax.tree.map(np.array, memory))
    return LinearOperator((n, n), product, product, dtype=float)


def _product(method: Any, memory: Any, v: np.ndarray) -> np.ndarray:
    with float64():
        return np.array(method.apply(*jax.device_put((memory, np.array(v, float).ravel()))))

"""`scipy.optimize.curve_fit`, on `least_squares`."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jax import Array

from jaxqn._adapters.callbacks import reporter
from jaxqn._adapters.fit_inputs import (
    Data,
    check_gaps,
    error_factor,
    read_data,
    start_and_bounds,
    targets,
)  # fmt: skip
from jaxqn._api import eager
from jaxqn._api.launch import Job, Plain
from jaxqn._api.minimize import read_options
from jaxqn._core import static
from jaxqn._core.data import is_table
from jaxqn._core.engine import on_numpy
from jaxqn._core.precision import float64
from jaxqn._core.status import Status
from jaxqn._implicit.options import Implicit
from jaxqn._inputs.options import Reporting, read_loss
from jaxqn._inputs.variables import read_variables
from jaxqn._objectives.differenced import Differenced
from jaxqn._runtime.callback import Iterate
from jaxqn._runtime.executable import calls_host
from jaxqn._runtime.settings import own_settings
from jaxqn._tracing import programs

# The solver chooses these for itself, and goes on to rounding whatever the tolerances.
_IGNORED = {
    "ftol", "xtol", "gtol", "x_scale", "diag", "factor",
    "tr_solver", "tr_options", "jac_sparsity", "verbose", "workers",
}  # fmt: skip
_HEEDED = {"loss", "f_scale", "maxfev", "max_nfev", "col_deriv", "callback", "diff_step", "epsfcn"}

# These replace the messages of jaxqn that give advice about JAX.
_FAILURES = {
    Status.STOPPED: "`callback` raised `StopIteration`.",
    Status.MAX_EVALS: "The evaluation budget ran out. Raise maxfev.",
    Status.NON_FINITE: "The model or its Jacobian is NaN or inf at p0. Start elsewhere.",
    Status.LINE_SEARCH_FAILED: (
        "The Jacobian promised a decrease that the model did not deliver. Check any jac, and look "
        "for a jump, noise or NaN in the model."
    ),
}


@own_settings
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple:
    """Fit `f(xdata, *params)` to `ydata`, with the arguments and result of SciPy's `curve_fit`.

        >>> line = lambda t, a, b: a + b * t
        >>> popt, pcov = jaxqn.compat.curve_fit(line, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9])
        >>> print(popt.round(2), (pcov.diagonal() ** 0.5).round(2))
        [1.06 1.96] [0.11 0.06]

    The fit runs in float64 whatever JAX's setting, and returns NumPy arrays. A model in `jax.numpy`
    gets exact derivatives. Any other gets `jac` if that is a function, or else differences. As in
    SciPy, a failed fit raises RuntimeError. A parameter that the data do not determine gets an
    infinite variance, with an `OptimizeWarning`.

    Of the further keywords, `loss`, `f_scale`, `maxfev`, `max_nfev`, `col_deriv` and `callback`
    take effect. `diff_step` or `epsfcn` sets the first step of the differences, which then adapts.
    `method`, the tolerances and SciPy's other settings are accepted and ignored: the fit goes on
    to rounding.
    """
    _check_options(method, kwargs)
    data = read_data(xdata, ydata, sigma, check_finite, nan_policy)
    p0, box = start_and_bounds(f, p0, bounds)
    loss = read_loss(kwargs.get("loss", "linear"), kwargs.get("f_scale", 1.0))
    budget = kwargs.get("max_nfev") or kwargs.get("maxfev") or None
    by_lm = method == "lm" or (method is None and not np.isfinite(box).any())

    with float64():
        x, first, shape = _first_call(f, data, p0)
        traceable = shape is not None
        shape = np.asarray(first).shape if shape is None else shape
        y = targets(data.y, shape, p0.size if by_lm else 0)
        errors, turn = error_factor(data.sigma, y.size), kwargs.get("col_deriv")
        known = {} if first is None else {p0.tobytes(): first}
        at = lambda p: known.pop(p.tobytes()) if p.tobytes() in known else f(x, *p)
        model, given = _Residuals(at, y, errors), None
        if callable(jac):
            given = lambda p, _: model.columns(
                np.transpose(jac(x, *p)) if turn else jac(x, *p), p.size
            )
        check_gaps(data, lambda: model(p0))
        limits = tuple(box) if np.isfinite(box).any() else None
        options = read_options(p0, {"loss": loss, "max_evals": budget, "bounds": limits})
        # SciPy gives a parameter at a bound the error that it would have without the bound.
        kind = "absolute" if absolute_sigma else True
        watch = _watcher(kwargs.get("callback"), model)
        reporting = Reporting(0, False, Implicit(), kind, model.counted, ignores_bounds=True)
        job = Job(_in_jax, (f, x, y, errors), reporting, watch, loss)
        if not traceable:
            job = job._replace(fun=model, args=(), plain=Plain(given, _first_step(kwargs)))
        fit = eager.solve(job, read_variables(p0, None), options)
        if not fit.success:
            own = _FAILURES if job.plain or fit.status == Status.STOPPED else {}
            reason = own.get(Status(int(fit.status))) or fit.message
            raise RuntimeError(f"Optimal parameters not found: {reason}")
        popt, pcov = np.array(fit.x), np.array(fit.covariance)
        _warn_if_undetermined(pcov)
        if not full_output:
            return popt, pcov
        information = {"nfev": model.calls if job.plain else int(fit.nfev), "fvec": model(popt)}
        if by_lm:
            information |= _factors(model, popt, given)
        return popt, pcov, information, Status.CONVERGED.message, 1


class _Residuals:
    """p ↦ r, in NumPy. `errors` are the points' own, or a Cholesky factor of their covariance."""

    def __init__(self, model: Callable, y: np.ndarray, errors: np.ndarray | None) -> None:
        self._model, self._y, self._errors, self.calls = model, y, errors, 0
        # The share of the points that have any weight.
        self.counted = 1.0 if errors is None else float(np.mean(np.isfinite(errors)))

    def __call__(self, p: np.ndarray) -> np.ndarray:
        self.calls += 1
        values, y = np.asarray(self._model(p)), self._y
        values = values.reshape(y.shape) if values.size == y.size else values
        return self._weighted((values - y).ravel())

    def columns(self, J: Any, n: int) -> np.ndarray:
        """From the Jacobian of the model."""
        if (J := np.array(J)).size != (m := self._y.size) * n or (n > 1 and J.shape[-1] != n):
            raise ValueError(
                f"jac must return a row for each of the {m} points, and a column for each of the "
                f"{n} parameters, but returned shape {J.shape}."
            )
        columns = self._weighted(J.reshape(m, n).T)
        parts = np.iscomplexobj(columns) or np.iscomplexobj(self._y)
        return np.hstack([columns.real, columns.imag]) if parts else columns.astype(float)

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        if self._errors is None or self._errors.ndim == 1:
            return rows if self._errors is None else rows / self._errors
        return scipy.linalg.solve_triangular(self._errors, rows.T, lower=True, check_finite=False).T


def _check_options(method: str | None, kwargs: dict[str, Any]) -> None:
    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f'method must be None, "lm", "trf" or "dogbox", not {method!r}.')
    if "args" in kwargs:
        raise ValueError("curve_fit does not take args. Let f close over them.")
    if unknown := set(kwargs) - _IGNORED - _HEEDED:
        raise TypeError(f"curve_fit does not take {', '.join(sorted(unknown))}. Leave it out.")


def _first_step(kwargs: dict[str, Any]) -> Any:
    step = kwargs.get("diff_step")
    return max(kwargs.get("epsfcn") or 0, 0) ** 0.5 if step is None else np.asarray(step, float)


def _watcher(callback: Callable | None, model: "_Residuals") -> Callable | None:
    """jaxqn's form of SciPy's callback."""
    if callback is None:
        return None
    from scipy.optimize import OptimizeResult  # slow to import

    def watch(now: Iterate) -> None:
        with float64():
            r = model(now.x)
            report(OptimizeResult(x=now.x, fun=r, cost=float(now.fun), nit=now.nit, nfev=now.nfev))

    report = reporter(callback)
    return watch


def _first_call(f: Callable, data: Data, p0: np.ndarray) -> tuple[Any, Any, tuple | None]:
    """The xdata for the model, and its values at p0, or else their shape if JAX can trace it."""
    if (first := _in_numpy(f, data.given_x, p0)) is not None:
        return data.given_x, first, None
    x = data.given_x if is_table(data.given_x) else data.x
    if (shape := _traced_shape(f, x, p0)) is not None:
        return x, None, shape
    try:
        return data.given_x, f(data.given_x, *p0), None
    except Exception:
        if x is data.x:
            raise
    # JAX's functions refuse a table, so such a model gets its values.
    return _first_call(f, data._replace(given_x=data.x), p0)


def _in_numpy(f: Callable, x: Any, p0: np.ndarray) -> Any:
    """The model's values, or None if it uses JAX, in which case it is only traced."""
    values = []
    with contextlib.suppress(Exception):  # a true fault shows again later
        program = jax.make_jaxpr(lambda: values.append(f(x, *p0)))()
        if not (program.eqns or any(isinstance(v, Array) for v in jax.tree.leaves(values))):
            return values[0]
    return None


def _traced_shape(f: Callable, x: Any, p0: np.ndarray) -> tuple | None:
    """That of the model's values, or None if the host must evaluate it."""

    def model(x: Any, p: Array) -> Any:
        # A model may catch the error of tracing, and return a penalty.
        if not isinstance(values := f(static.reveal(x), *p), jax.core.Tracer):
            raise TypeError
        return values

    with contextlib.suppress(Exception):  # a true fault shows again on the host
        program = jax.make_jaxpr(model)(static.hide(x, static.is_number), p0)
        names = {op.primitive.name for eqn in program.eqns for op in programs.within(eqn)}
        # JAX gives a rounded value a derivative of 0, while differences see its trend.
        # JAX may run a callback on a thread of its own, which knows nothing of our float64.
        return None if calls_host(program) or "round" in names else program.out_avals[0].shape
    return None


def _in_jax(p: Array, f: Callable, x: Any, y: Array, errors: Array | None) -> Array:
    r = (f(x, *p) - y).ravel()
    if errors is None:
        return r
    solve = jax.scipy.linalg.solve_triangular
    return solve(errors, r, lower=True) if errors.ndim == 2 else r / errors


def _warn_if_undetermined(pcov: np.ndarray) -> None:
    if not np.all(np.isfinite(pcov)):
        from scipy.optimize import OptimizeWarning  # slow to import

        names = np.flatnonzero(~np.isfinite(np.diag(pcov))).tolist()
        warnings.warn(
            "Covariance of the parameters could not be estimated: "
            f"the data do not determine those at the positions {names}.",
            OptimizeWarning,
            stacklevel=4,
        )


def _factors(model: _Residuals, p: np.ndarray, given: Any) -> dict[str, Any]:
    """The pivoted QR factorisation of J: R is the upper triangle of fjac.T."""
    with on_numpy(float):
        endless = np.outer([-np.inf, np.inf], np.ones_like(p))
        columns, (r, _) = Differenced(lambda p: (model(p), None), p, endless, given).derivative(p)
    Q, R, order = scipy.linalg.qr(columns.T, mode="economic", pivoting=True, check_finite=False)
    return {"fjac": np.pad(R.T, ((0, 0), (0, len(Q) - len(R)))), "ipvt": order, "qtf": Q.T @ r}

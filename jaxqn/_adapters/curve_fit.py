"""`scipy.optimize.curve_fit`, on `least_squares`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqn._api.least_squares import least_squares
from jaxqn._api.result import Result
from jaxqn._bounds import Unconstrained
from jaxqn._core.precision import float64
from jaxqn._implicit import covariance
from jaxqn._inputs.problem import current_argument, objective_of
from jaxqn._runtime.cache import compiled
from jaxqn._solver.state import QNState

# The solver chooses these for itself, and goes on to rounding whatever the tolerances.
_IGNORED = {
    "ftol", "xtol", "gtol", "x_scale", "diag", "factor", "epsfcn", "diff_step", "col_deriv",
    "tr_solver", "tr_options", "jac_sparsity", "verbose", "workers",
}  # fmt: skip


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

    Write `f` in `jax.numpy`. The fit runs in float64 whatever JAX's setting, and returns NumPy
    arrays. As in SciPy, a failed fit raises RuntimeError. A parameter that the data do not
    determine gets an infinite variance, with an `OptimizeWarning`.

    Of the further keywords, `loss`, `f_scale`, `maxfev` and `max_nfev` take effect. `method`,
    `jac`, the tolerances and SciPy's other settings are accepted and ignored: the derivatives are
    exact, and the fit goes on to rounding.
    """
    from scipy.optimize import OptimizeWarning  # slow to import

    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f'method must be None, "lm", "trf" or "dogbox", not {method!r}.')
    options = _options(kwargs)
    x, y, sigma = _read_data(xdata, ydata, sigma, check_finite, nan_policy)
    p0, box = _start_and_bounds(f, p0, bounds)
    args: tuple = f, x, y, _error_factor(sigma, y)
    kind = "absolute" if absolute_sigma else True

    with float64():
        fit = least_squares(_residuals, p0, args, bounds=box, covariance=kind, **options)
        if not fit.success:
            raise RuntimeError(f"Optimal parameters not found: {fit.message}")
        popt, pcov = np.array(fit.x), np.array(_covariance(fit, args, bool(absolute_sigma)))
        if not np.all(np.isfinite(pcov)):
            names = np.flatnonzero(~np.isfinite(np.diag(pcov))).tolist()
            warnings.warn(
                "Covariance of the parameters could not be estimated: "
                f"the data do not determine those at the positions {names}.",
                OptimizeWarning,
                stacklevel=2,
            )
        if not full_output:
            return popt, pcov
        info = {"nfev": int(fit.nfev), "fvec": np.array(_residuals(fit.x, *args))}
        return popt, pcov, info, fit.message, 1


def _residuals(p: Array, f: Callable, x: Any, y: Array, errors: Array | None) -> Array:
    r = (model := f(x, *p)) - y
    if r.size != y.size:
        raise ValueError(
            f"f returns shape {np.shape(model)}, but ydata has shape {y.shape}. Make them agree, "
            "as with ydata.ravel()."
        )
    if errors is None:
        return r
    return solve_triangular(errors, r, lower=True) if errors.ndim == 2 else r / errors


def _covariance(fit: Result, args: tuple, absolute: bool) -> Any:
    if fit.active is None or not np.any(fit.active):
        return fit.covariance
    # SciPy gives a parameter at a bound the error that it would have without the bound.
    assert fit.state is not None
    state = dataclasses.replace(fit.state, feasible=Unconstrained())
    task = _absolute if absolute else _scaled
    return compiled(task, _residuals, args, current_argument(state), state)


def _absolute(fun: Callable, state: QNState) -> Array:
    return covariance.of(state, objective_of(fun, state), absolute=True)


def _scaled(fun: Callable, state: QNState) -> Array:
    return covariance.of(state, objective_of(fun, state), absolute=False)


def _options(kwargs: dict[str, Any]) -> dict[str, Any]:
    if unknown := set(kwargs) - _IGNORED - {"loss", "f_scale", "maxfev", "max_nfev"}:
        raise TypeError(f"curve_fit does not take {', '.join(sorted(unknown))}. Leave it out.")
    options = {name: kwargs[name] for name in ("loss", "f_scale") if name in kwargs}
    return options | {"max_evals": kwargs.get("max_nfev") or kwargs.get("maxfev") or None}


def _read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, np.ndarray, np.ndarray | None]:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'nan_policy must be None, "raise" or "omit", not {nan_policy!r}.')
    is_array = isinstance(xdata, list | tuple | range) or hasattr(xdata, "__array__")
    # Copies, since JAX may remember an array that it has seen before as float32.
    x, y = np.array(xdata, float) if is_array else xdata, np.asarray(ydata)
    y = y.astype(complex if np.iscomplexobj(y) else float)
    sigma = None if sigma is None else np.array(sigma, float)
    if nan_policy == "omit":
        missing = np.isnan(x).any(axis=tuple(range(x.ndim - 1))) if is_array else False
        keep = ~(np.isnan(y) | missing)
        x, y = x[..., keep] if is_array else x, y[keep]
        if sigma is not None and sigma.size > 1:
            sigma = sigma[keep] if sigma.ndim == 1 else sigma[np.ix_(keep, keep)]
    if y.size == 0:
        raise ValueError("ydata is empty. Give at least one point that is not NaN.")
    if nan_policy == "raise" or (nan_policy is None if check_finite is None else check_finite):
        for name, data in (("xdata", x if is_array else 0), ("ydata", y)):
            if count := np.sum(~np.isfinite(data)):
                raise ValueError(
                    f"{name} must not contain infs or NaNs, but holds {count}. Remove those "
                    'points, or pass nan_policy="omit" to skip the NaNs.'
                )
    return x, y, sigma


def _error_factor(sigma: np.ndarray | None, y: np.ndarray) -> np.ndarray | None:
    """Each point's error, or the Cholesky factor of their covariance."""
    if sigma is None:
        return None
    if not np.all(np.isfinite(sigma)) and (sigma.ndim == 2 or np.any(np.isnan(sigma))):
        raise ValueError("sigma must not contain NaNs. Remove those points.")
    if sigma.size == 1 or sigma.shape == (y.size,):
        if np.any(sigma == 0):
            raise ValueError("sigma holds a 0, which gives a point infinite weight. Raise it.")
        return sigma.ravel()
    if sigma.shape != (y.size, y.size):
        raise ValueError(
            f"sigma must be a number, or have shape ({y.size},) or ({y.size}, {y.size}), "
            f"but has shape {sigma.shape}."
        )
    try:
        return np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "A matrix sigma is a covariance, and must be positive definite."
        ) from error


def _start_and_bounds(f: Callable, p0: Any, bounds: Any) -> tuple[np.ndarray, tuple | None]:
    n = np.size(p0) if p0 is not None else len(inspect.getfullargspec(f).args) - 1
    n -= p0 is None and not inspect.isfunction(f) and "self" in inspect.getfullargspec(f).args
    if n < 1:
        raise ValueError("The number of parameters cannot be read from f's signature. Give p0.")
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(sides) != 2 or any(np.size(side) not in (1, n) for side in sides):
        raise ValueError(f"bounds must be (lower, upper), each a number or {n} numbers.")
    lower, upper = (np.broadcast_to(np.asarray(side, float), n) for side in sides)
    below, above = np.isfinite(lower), np.isfinite(upper)
    if p0 is None:  # SciPy's choice: 1, or 1 from the only bound, or midway between two
        low, high = np.where(below, lower, 0), np.where(above, upper, 0)
        p0 = np.select([below & above, above], [(low + high) / 2, high - 1], low + 1)
    return np.array(p0, float).ravel(), (lower, upper) if np.any(below | above) else None

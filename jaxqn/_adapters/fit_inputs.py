"""Reading the data, the start and the bounds of `curve_fit`.

Where SciPy's own tests look for a phrase in an error, the message begins with that phrase.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqn._core.data import is_table

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


class Data(NamedTuple):
    x: Any  # as an array of floats, if it can be one
    given_x: Any  # as SciPy would pass it to the model
    y: np.ndarray
    sigma: np.ndarray | None


def read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> Data:
    if nan_policy == "propagate":
        raise ValueError(
            "`nan_policy='propagate'` is not supported by this function. Use 'omit' or 'raise'."
        )
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(
            f"nan_policy must be one of {{None, 'raise', 'omit'}}, not {nan_policy!r}."
        )
    xdata, ydata, sigma = _without_masked_points(xdata, ydata, sigma)
    x, y = _as_floats(xdata), np.asarray(ydata)
    is_array = x is not xdata
    given_x = x if isinstance(xdata, list | tuple | range | np.ndarray) else xdata
    y = y.astype(complex if np.iscomplexobj(y) else float)
    sigma = None if sigma is None else np.array(sigma, float)
    if nan_policy == "omit":
        by_rows = hasattr(xdata, "iloc")
        whole = is_array and not (by_rows and x.ndim > 1)  # a model may not read every column
        missing = np.isnan(x).any(axis=tuple(range(x.ndim - 1))) if whole else False
        if not np.all(keep := ~(np.isnan(y) | missing)):
            if by_rows:
                x = _as_floats(given_x := xdata.iloc[keep])
            else:
                x = given_x = x[..., keep] if is_array else x
            y = y[keep]
            if sigma is not None and sigma.size > 1:
                sigma = sigma[keep] if sigma.ndim == 1 else sigma[np.ix_(keep, keep)]
    if y.size == 0:
        raise ValueError("ydata is empty. Give at least one point that is not NaN.")
    if nan_policy == "raise" or (nan_policy is None if check_finite is None else check_finite):
        whole = is_array and (nan_policy == "raise" or not is_table(xdata))
        for name, data in (("xdata", x if whole else 0), ("ydata", y)):
            if count := np.count_nonzero(~np.isfinite(data)):
                raise ValueError(
                    "The input contains nan values: "
                    * (nan_policy == "raise")
                    + f"{name} must not contain infs or NaNs, but holds {count}. Remove those "
                    'points, or pass nan_policy="omit" to skip the NaNs.'
                )
    return Data(x, given_x, y, sigma)


def check_gaps(data: Data, residuals: Callable[[], np.ndarray]) -> None:
    """A table may have gaps that the model does not read."""
    gaps = is_table(data.given_x) and isinstance(data.x, np.ndarray) and np.isnan(data.x).any()
    if gaps and (count := np.count_nonzero(np.isnan(residuals()))):
        raise ValueError(
            f"xdata must not contain NaNs that the model reads, but it returns {count} at p0. "
            "Remove those points."
        )


def _without_masked_points(xdata: Any, ydata: Any, sigma: Any) -> tuple[Any, Any, Any]:
    """The last axes of xdata are those of the points."""
    parts = xdata if isinstance(xdata, list | tuple) else [xdata]
    if not any(map(np.ma.is_masked, (*parts, ydata, sigma))):
        return xdata, ydata, sigma
    x, y = np.ma.asarray(xdata), np.ma.asarray(ydata)
    if x.shape[x.ndim - y.ndim :] != y.shape:
        raise ValueError(
            f"xdata has shape {x.shape} and ydata {y.shape}, so the masked points cannot be "
            "matched. Leave them out of both."
        )
    keep = ~(np.ma.getmaskarray(y) | np.ma.getmaskarray(x).reshape(-1, *y.shape).any(axis=0))
    if np.shape(sigma) == (y.size, y.size):
        keep &= ~np.ma.getmaskarray(sigma).diagonal().reshape(y.shape)
        sigma = np.asarray(sigma)[np.ix_(keep.ravel(), keep.ravel())]
    elif np.size(sigma) == y.size:
        keep &= ~np.ma.getmaskarray(sigma).reshape(y.shape)
        sigma = np.ravel(np.asarray(sigma))[keep.ravel()]
    return x.data[..., keep], y.data[keep], sigma


def _as_floats(xdata: Any) -> Any:
    """A copy, since JAX may remember an array that it has seen before as float32."""
    if not (isinstance(xdata, list | tuple | range) or hasattr(xdata, "__array__")):
        return xdata
    try:
        return np.array(xdata, complex if np.iscomplexobj(xdata) else float)
    except (ValueError, TypeError):  # a table with a column of names, say
        return xdata


def targets(y: np.ndarray, shape: tuple, least: int) -> np.ndarray:
    """ydata, in the shape of the residuals, of which there must be at `least` so many."""
    both = np.broadcast_shapes(y.shape, shape)
    if y.size not in (1, size := int(np.prod(both))):
        raise ValueError(
            f"f returns shape {shape}, but ydata has shape {y.shape}. Make them agree, "
            "as with ydata.ravel()."
        )
    if size * (2 if np.iscomplexobj(y) else 1) < least:
        raise TypeError(
            f"The number of func parameters={least} is more than the {size} data points. "
            'Fit fewer, or pass method="trf".'
        )
    return np.array(np.broadcast_to(y, both))


def error_factor(sigma: np.ndarray | None, m: int) -> np.ndarray | None:
    """Each point's error, or the Cholesky factor of their covariance."""
    if sigma is None:
        return None
    if not np.all(np.isfinite(sigma)) and (sigma.ndim == 2 or np.any(np.isnan(sigma))):
        raise ValueError("sigma must not contain NaNs. Remove those points.")
    if sigma.size == 1 or sigma.shape == (m,):
        if np.any(sigma == 0):
            raise ValueError("sigma holds a 0, which gives a point infinite weight. Raise it.")
        return sigma.ravel()
    if sigma.shape != (m, m):
        raise ValueError(
            f"sigma must be a number, or have shape ({m},) or ({m}, {m}), "
            f"but has shape {sigma.shape}."
        )
    try:
        return np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "A matrix sigma is a covariance, and must be positive definite."
        ) from error


def start_and_bounds(f: Callable, p0: Any, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    """The bounds as two rows."""
    n = np.size(p0) if p0 is not None else _count_parameters(f)
    if n < 1:
        raise ValueError("The number of parameters cannot be read from f's signature. Give p0.")
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(sides) != 2 or any(np.size(side) not in (1, n) for side in sides):
        raise ValueError(f"bounds must be (lower, upper), each a number or {n} numbers.")
    lower, upper = box = np.empty((2, n))
    lower[:], upper[:] = sides
    if not np.all(lower <= upper):
        raise ValueError("A lower bound is above its upper bound, or is NaN. Pass (lower, upper).")
    if p0 is None:  # SciPy's choice: 1, or 1 from the only bound, or midway between two
        below, above = np.isfinite(box)
        low, high = np.where(np.isfinite(box), box, 0)
        p0 = np.where(above, np.where(below, (low + high) / 2, high - 1), low + 1)
    p0 = np.array(p0, float).ravel()
    if np.any(outside := (p0 < lower) | (p0 > upper)):
        raise ValueError(
            "Initial guess is outside of provided bounds, at the positions "
            f"{np.flatnonzero(outside).tolist()} of p0. Pass np.clip(p0, *bounds)."
        )
    return p0, box


def _count_parameters(f: Callable) -> int:
    return sum(p.kind in _POSITIONAL for p in inspect.signature(f).parameters.values()) - 1

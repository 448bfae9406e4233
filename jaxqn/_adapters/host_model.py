"""The residuals of `curve_fit` and their Jacobian, in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqn._adapters.jacobian import Jacobian

# A variable is linear if a step of this share of it errs by less than that share of its effect.
_STRIDE, _STRAIGHT = 0.01, 1e-5


class Linearized(NamedTuple):
    r: np.ndarray
    columns: np.ndarray  # Jᵀ
    error: float = 0.0  # of J, relative, if it comes from differences
    noise: float = 0.0  # the norm of that in r, likewise


class HostModel:
    """p ↦ `Linearized`. `errors` are the points' own, or a Cholesky factor of their covariance."""

    def __init__(
        self,
        model: Callable[[np.ndarray], Any],
        jac: Callable[[np.ndarray], Any] | None,
        y: np.ndarray,
        errors: np.ndarray | None,
        bounds: np.ndarray,
        step: Any,
    ) -> None:
        self._model, self._jac, self._y, self._errors = model, jac, y, errors
        self._step = step  # the first of the differences, relative
        self._differences: Jacobian | None = None
        self._last: tuple[bytes, Linearized] | None = None
        self.bounds, self.calls = bounds, 0

    def __call__(self, p: np.ndarray, returned: Any = None) -> Linearized:
        """The model is not called if what it `returned` at p is given, or p is the last point."""
        if self._last is None or self._last[0] != p.tobytes():
            self._last = p.tobytes(), self._linearize(p, self._values(p, returned))
        return self._last[1]

    def residuals(self, p: np.ndarray) -> np.ndarray:
        return self._weighted(self._values(p) - self._y.ravel())

    @property
    def counted(self) -> float:
        """The share of the points that have any weight."""
        return 1.0 if self._errors is None else float(np.mean(np.isfinite(self._errors)))

    def linear_variables(self, p: np.ndarray, at: Linearized) -> np.ndarray:
        """Those for which r(p + s) ≈ r + Js, where s moves each with the ones found before."""
        linear, lengths = np.zeros(p.size, bool), _STRIDE * np.where(p == 0, 1, p)
        steps = np.clip(p + lengths, *self.bounds) - p
        for i, change in enumerate(np.abs(steps) * np.linalg.norm(at.columns, axis=1)):
            linear[i] = True
            s = np.where(linear, steps, 0)
            r = self.residuals(np.clip(p + s, *self.bounds))
            linear[i] = np.linalg.norm(r - at.r - s @ at.columns) < _STRAIGHT * change
        return linear

    def _values(self, p: np.ndarray, returned: Any = None) -> np.ndarray:
        """A copy, since a model may fill one buffer again and again."""
        self.calls += 1
        values, y = self._model(p) if returned is None else returned, self._y
        values = np.array(values, complex if np.iscomplexobj(values) else y.dtype)
        return (values if values.size == y.size else np.broadcast_to(values, y.shape)).ravel()

    def _linearize(self, p: np.ndarray, values: np.ndarray) -> Linearized:
        r = self._weighted(values - self._y.ravel())
        if not np.all(np.isfinite(r)):
            return Linearized(r, np.zeros((p.size, r.size), r.dtype))
        if self._jac:
            return Linearized(r, self._weighted(_columns(self._jac(p), p.size, r.size)))
        found = self._differences or Jacobian(self._weighted_values, p, self.bounds, self._step)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            self._differences, columns = found, found(p, self._weighted(values))
        return Linearized(r, columns, found.error, found.noise)

    def _weighted_values(self, p: np.ndarray) -> np.ndarray:
        return self._weighted(self._values(p))

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        if self._errors is None or self._errors.ndim == 1:
            return rows if self._errors is None else rows / self._errors
        from scipy.linalg import solve_triangular  # slow to import

        return solve_triangular(self._errors, rows.T, lower=True, check_finite=False).T


def _columns(J: Any, n: int, m: int) -> np.ndarray:
    if (J := np.array(J)).size != m * n or (n > 1 and J.shape[-1] != n):
        raise ValueError(
            f"jac must return a row for each of the {m} points, and a column for each of the {n} "
            f"parameters, but returned shape {J.shape}."
        )
    return J.reshape(m, n).T

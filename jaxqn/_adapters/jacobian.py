"""The Jacobian of a plain Python function by differences of second order, inside the bounds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_EPS = float(np.finfo(float).eps)

# A step is kept if its error is within this factor of the least that central differences allow.
_GOOD = 30.0

# The most steps tried for one column at one point, and the largest factor from one to the next.
_TRIES, _BOLDEST = 5, 1e3

# A column with a larger relative error spans a jump or a plateau's edge, and is no better than 0.
_USELESS = 0.1


class _Column(NamedTuple):
    slopes: np.ndarray
    step: float
    change: float  # the norm of the first difference
    bend: float  # and of the second

    def error(self, noise: float) -> float:
        """Relative, from truncation and from rounding."""
        if not self.change:
            return _USELESS
        error = min(self.bend / self.change, 1e9) ** 2 + noise / self.change
        return error if math.isfinite(self.change + self.bend) else math.inf

    def factor(self, noise: float) -> float:
        """On the step, to make that error least."""
        if not math.isfinite(self.change + self.bend):
            return 1 / _BOLDEST
        if self.bend <= 4 * noise:
            return _BOLDEST
        best = (noise / self.bend * self.change / self.bend / 2) ** (1 / 3)
        return min(max(best, 1 / _BOLDEST), _BOLDEST) if self.change else 1


class Jacobian:
    """Each variable keeps a step of its own, which balances the noise against the bending."""

    def __init__(self, fun: Callable, x0: np.ndarray, bounds: np.ndarray) -> None:
        self._fun, self._bounds = fun, bounds.T.tolist()
        self._steps = (_EPS ** (1 / 3) * np.where(x0 == 0, 1, np.minimum(np.abs(x0), 1))).tolist()
        self.precision = 0.0  # the relative noise in the function, once it is measured
        self.error = 0.0  # the largest relative error of a column, at the last point

    def __call__(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Jᵀ, given the function's `values` at x."""
        size = _norm(values)
        noise = max(self.precision, _EPS) * size
        columns = [self._column(x, values, i, noise) for i in range(x.size)]
        if not self.precision and size:
            self.precision = max(_EPS, self._scatter(x, values) / size)
            if self.precision > _GOOD * _EPS:
                return self(x, values)
        self.error = max((column.error(noise) for column in columns if column.change), default=0)
        return np.array([column.slopes for column in columns])

    def _column(self, x: np.ndarray, values: np.ndarray, i: int, noise: float) -> _Column:
        least, most = 16 * _EPS * abs(x[i]), max(1, abs(x[i])) / 10
        good = _GOOD * max(self.precision, _EPS) ** (2 / 3)
        best = last = self._parabola(x, values, i, min(max(self._steps[i], least), most))
        for _ in range(_TRIES):
            step = min(max(last.factor(noise) * last.step, least), most)
            if best.error(noise) <= good or last.step / 2 <= step <= 2 * last.step:
                break
            last = self._parabola(x, values, i, step)
            best = min(last, best, key=lambda column: column.error(noise))
        self._steps[i] = best.step
        return best

    def _parabola(self, x: np.ndarray, values: np.ndarray, i: int, step: float) -> _Column:
        here, (low, high) = float(x[i]), self._bounds[i]

        def secant(offset: float) -> tuple[float, np.ndarray]:
            moved = x.copy()
            moved[i] = min(max(here + offset, low), high)
            return (reach := moved[i] - here), (self._fun(moved) - values) / reach

        if min(high - here, here - low) >= step:
            (a, over_a), (b, over_b) = secant(step), secant(-step)
        elif abs(side := (high - here if high - here >= here - low else low - here)) > 0:
            offset = math.copysign(min(step, abs(side) / 2), side)
            (a, over_a), (b, over_b) = secant(offset), secant(2 * offset)
        else:
            return _Column(np.zeros_like(values), step, 0.0, 0.0)
        bend = _norm(difference := over_b - over_a)
        for over in () if math.isfinite(bend) else (over_a, over_b):
            if math.isfinite(change := _norm(over) * abs(a)):  # at the edge of the domain
                return _Column(over, step, change, change * _USELESS)
        slopes = over_a - difference * (a / (b - a))
        return _Column(slopes, step, _norm(slopes) * abs(a), 2 * bend * abs(a * a / (b - a)))

    def _scatter(self, x: np.ndarray, values: np.ndarray) -> float:
        """The norm of the noise, from the fourth difference along a short line."""
        below, above = x - (bounds := np.transpose(self._bounds))[0], bounds[1] - x
        spacing = np.minimum(self._steps, _EPS ** (1 / 3) * np.maximum(np.abs(x), 1))
        d = np.where(above >= below, 1, -1) * np.minimum(spacing, np.maximum(below, above)) / 4.3
        line = [values, *(self._fun(x + k * d) for k in range(1, 5))]
        scatter = _norm(np.diff(line, 4, axis=0)) / math.sqrt(math.comb(8, 4))
        return scatter if math.isfinite(scatter) else 0.0


def _norm(v: np.ndarray) -> float:
    return math.sqrt(np.vdot(v, v).real)

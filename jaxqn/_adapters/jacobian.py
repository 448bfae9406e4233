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

# The longest step, as a share of max(|x|, 1). The second holds if the function did not change.
_LONGEST, _LONGEST_BLIND = 0.1, 1e-3

# A column with a larger relative error spans a jump or a plateau's edge, and is no better than 0.
_USELESS = 0.1

# A larger relative scatter is no noise, but a feature of the function that the probes have crossed.
_NOISIEST = 1e-6


class _Column(NamedTuple):
    slopes: np.ndarray
    step: float
    change: float  # the norm of the first difference
    bend: float  # and of the second

    def error(self, noise: float) -> float:
        """Relative, from truncation and from rounding."""
        if not math.isfinite(self.change + self.bend):
            return math.inf
        if not self.change:
            return _USELESS
        return min(self.bend / self.change, 1e9) ** 2 + noise / self.change

    def factor(self, noise: float) -> float:
        """On the step, to make that error least."""
        if not math.isfinite(self.change + self.bend):
            return 1 / _BOLDEST
        if self.bend <= 4 * noise:
            return _BOLDEST
        best = (noise / self.bend * self.change / self.bend / 2) ** (1 / 3)
        return min(max(best, 1 / _BOLDEST), _BOLDEST)


class Jacobian:
    """Each variable has its own step, which balances noise against truncation error."""

    def __init__(self, fun: Callable, x0: np.ndarray, bounds: np.ndarray) -> None:
        self._fun, self._bounds = fun, bounds.T.tolist()
        self._steps = (_EPS ** (1 / 3) * np.where(x0 == 0, 1, np.minimum(np.abs(x0), 1))).tolist()
        self._precision = 0.0  # the relative noise in the function, once it is measured
        # At the last point: the norm of the noise, and the largest relative error of a column.
        self.noise = self.error = 0.0

    def __call__(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Jᵀ, given the function's `values` at x."""
        size = _norm(values)
        self.noise = max(self._precision, _EPS) * size
        columns = [self._column(x, values, i) for i in range(x.size)]
        if not self._precision and (scatter := self._scatter(x, columns)) < _NOISIEST * size:
            self._precision = max(_EPS, scatter / size)
            if self._precision > _GOOD * _EPS:
                return self(x, values)
        errors = (column.error(self.noise) for column in columns)
        self.error = max((error for error in errors if error < _USELESS), default=0)
        return np.array([column.slopes for column in columns])

    def _column(self, x: np.ndarray, values: np.ndarray, i: int) -> _Column:
        size, noise = abs(float(x[i])), self.noise
        good, error = _GOOD * max(self._precision, _EPS) ** (2 / 3), lambda c: c.error(noise)

        def limited(step: float, blind: bool = False) -> float:
            longest = (_LONGEST_BLIND if blind else _LONGEST) * max(size, 1)
            # A variable that is added to huge values needs a step well above their rounding.
            return min(max(step, 16 * _EPS * size), max(longest, _BOLDEST * noise))

        first = best = last = self._parabola(x, values, i, limited(self._steps[i]))
        for _ in range(_TRIES):
            step = limited(last.factor(noise) * last.step, blind=last.change + last.bend == 0)
            if error(best) <= good or last.step / 2 <= step <= 2 * last.step:
                break
            last = self._parabola(x, values, i, step)
            best = min(last, best, key=error)
        if error(best) > _USELESS:  # x lies on a jump or an edge, and one side may be smooth
            # A tiny step towards a near bound would show no change, and hide an infinite slope.
            sides = [side for side, room in self._room(x, i).items() if room >= first.step]
            columns = [self._parabola(x, values, i, first.step, side) for side in sides]
            return min([first, *columns], key=error)
        # Where the function is linear, a longer step only lowers the error.
        straight = best.change and best.bend <= 4 * noise
        self._steps[i] = best.step * (_GOOD if straight else 1)
        return best

    def _room(self, x: np.ndarray, i: int) -> dict[int, float]:
        low, high = self._bounds[i]
        return {1: high - float(x[i]), -1: float(x[i]) - low}

    def _parabola(
        self, x: np.ndarray, values: np.ndarray, i: int, step: float, side: int = 0
    ) -> _Column:
        here, room = float(x[i]), self._room(x, i)
        if not side and min(abs(here), *room.values()) < 2 * step:
            # Many domains end at 0, so a step treats 0 like a bound.
            away = 1 if here >= 0 else -1
            side = away if room[away] > 3 * step or room[away] >= room[-away] else -away
        reach = side * min(step, room[side] / 3) if side else step
        a, b = ((here + offset) - here for offset in (reach, 2 * reach if side else -reach))
        if a in (0, b):
            return _Column(np.zeros_like(values), step, 0.0, math.inf)

        def secant(offset: float) -> np.ndarray:
            moved = x.copy()
            moved[i] += offset
            return (self._fun(moved) - values) / offset

        over_a = secant(a)
        difference = secant(b) - over_a
        slopes = over_a - difference * (a / (b - a))
        bend = 2 * _norm(difference) * abs(a * (a / (b - a)))
        return _Column(slopes, step, _norm(slopes) * abs(a), bend)

    def _scatter(self, x: np.ndarray, columns: list[_Column]) -> float:
        """The norm of the noise, from the fourth difference along a short line beside x."""
        lower, upper = np.transpose(self._bounds)
        spacing = np.minimum([c.step for c in columns], _EPS ** (1 / 3) * np.maximum(np.abs(x), 1))
        d = np.where(x >= 0, spacing, -spacing)
        d = np.where((lower < x + d) & (x + d < upper), d, -d)
        d = np.where((lower < x + d) & (x + d < upper), d, 0)
        line = [self._fun(x + k * d / 5.3) for k in range(1, 6)]
        return _norm(np.diff(line, 4, axis=0)) / math.sqrt(math.comb(8, 4))


def _norm(v: np.ndarray) -> float:
    return math.sqrt(np.vdot(v, v).real)

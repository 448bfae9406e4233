"""The Jacobian of a plain Python function by differences of second order, inside the bounds."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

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

# Scatter is noise only if the function changes this many times as much from one probe to the next.
# Across a kink or a jump it changes less.
_CLEAR = 10.0

# Noise may or may not scale with the values, so it is measured again when they change this much.
_STALE = 4.0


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

    def __init__(self, fun: Callable, x0: np.ndarray, bounds: np.ndarray, step: Any = 0.0) -> None:
        """The first steps are at least this share of x0."""
        self._fun, self._bounds = fun, bounds.T.tolist()
        usual = _EPS ** (1 / 3) * np.where(x0 == 0, 1, np.minimum(np.abs(x0), 1))
        self._steps = np.maximum(usual, np.abs(step * x0)).tolist()
        # The relative noise that was measured along some of the variables, at values of this norm.
        self._noises: dict[tuple[int, ...], float] = {}
        self._size = 0.0
        # At the last point: the norm of the noise, and the largest relative error of a column.
        self.noise = self.error = 0.0

    def __call__(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Jᵀ, given the function's `values` at x."""
        size = _norm(values)
        self.noise = self._precision * size
        columns = [self._column(x, values, i) for i in range(x.size)]
        if self._measure(x, values, columns):
            self.noise = self._precision * size
            columns = [self._column(x, values, i) for i in range(x.size)]
        errors = (column.error(self.noise) for column in columns)
        self.error = max((error for error in errors if error < _USELESS), default=0)
        return np.array([column.slopes for column in columns])

    @property
    def _precision(self) -> float:
        return max([_EPS, *self._noises.values()])

    @property
    def _good(self) -> float:
        """The error of a column that needs no other step."""
        return min(_GOOD * self._precision ** (2 / 3), _USELESS / 10)

    def _measure(self, x: np.ndarray, values: np.ndarray, columns: list[_Column]) -> bool:
        """Along all variables together, and each whose column is poor. Whether it found noise."""
        size, noisy, found = _norm(values), _GOOD * _EPS, False
        poor = [(i,) for i, column in enumerate(columns) if column.error(self.noise) > self._good]
        lines = [line for line in (tuple(range(x.size)), *poor) if line not in self._noises]
        if not self._size / _STALE < size < self._size * _STALE:
            self._size = size
            lines += [line for line, noise in self._noises.items() if noise > noisy]
        shortest = np.minimum([c.step for c in columns], _EPS ** (1 / 3) * np.maximum(abs(x), 1))
        for line in dict.fromkeys(lines):
            steps = np.where(np.isin(np.arange(x.size), line), shortest, 0)
            noise, steps = self._scatter(x, values, steps)
            if noise is not None or len(line) < x.size:
                self._noises[line] = noise or 0.0
            if noise and noise > noisy:
                self._steps, found = np.maximum(self._steps, steps).tolist(), True
        return found

    def _column(self, x: np.ndarray, values: np.ndarray, i: int) -> _Column:
        size, noise = abs(float(x[i])), self.noise
        good, error = self._good, lambda column: column.error(noise)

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

    def _scatter(
        self, x: np.ndarray, values: np.ndarray, steps: np.ndarray
    ) -> tuple[float | None, np.ndarray]:
        """The relative noise, from the fourth difference along a line beside x, and its length.

        The line grows until the function's trend stands clear of that difference. If it never does,
        the function is flat or jumps, which is no noise.
        """
        below, above = np.abs(np.transpose(self._bounds) - x)
        longest = _LONGEST * np.maximum(np.abs(x), 1)
        away = np.where(x >= 0, above, below) > np.minimum(longest, np.where(x >= 0, below, above))
        signs = np.where(away == (x >= 0), 1, -1)
        longest = np.minimum(longest, np.where(signs > 0, above, below)) * (steps > 0)
        while True:
            steps = np.minimum(steps, longest)
            at = lambda k: self._fun(x + k * signs * steps / 5.3)  # noqa: B023
            if np.any((last := at(5)) != values):
                line = [*map(at, range(1, 5)), last]
                noise = _norm(np.diff(line, 4, axis=0)) / math.sqrt(math.comb(8, 4))
                if _CLEAR * noise < _norm(last - line[0]) / 4 < math.inf:
                    return noise / max(_norm(values), *map(_norm, line)), steps
            if not np.any(steps < longest):
                return None, steps
            steps = 10 * steps


def _norm(v: np.ndarray) -> float:
    return math.sqrt(np.vdot(v, v).real)

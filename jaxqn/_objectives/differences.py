"""The Jacobian of a plain Python function by differences of second order, inside the bounds.

Over a step h a variable changes y by `signal` ∝ h, and bends it by `bend` ∝ h². The slope then has
a relative error of about (bend / signal)² + noise / signal, and each step is adapted to make that
least. The noise is measured, as by Moré and Wild, from fourth differences along a short line.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxqn._core.rounding import COARSEST
from jaxqn._objectives.model import NOISE_SAMPLES

_EPS = float(np.finfo(float).eps)
# A step is kept if its error is within this factor of the least that central differences allow.
_GOOD = 30.0
# The most steps tried for one column at one point, and the largest factor from one to the next.
_TRIES, _BOLDEST = 5, 1e3
# The longest step, as a share of max(|x|, 1). The second holds if a clean function did not change.
_LONGEST, _LONGEST_BLIND = 0.1, 1e-3
# A variable that starts at 1 may have to grow this much before it shows, as a density in SI units.
_FARTHEST = 1e30
# A column with a larger relative error spans a jump or a plateau's edge, and is no better than 0.
_USELESS = 0.1
# Scatter is noise only if the function changes this many times as much from one probe to the next.
# Across a kink or a jump it changes less.
_CLEAR = 10.0
# Noise may or may not scale with y, so it is measured at each power of this. Where there was none,
# that stands for so many powers.
_LEVEL, _CLEAN_LEVELS = 4.0, 3


class _Column(NamedTuple):
    slopes: np.ndarray
    step: float
    change: float  # the norm of the first difference
    bend: float  # and of the second


class _Balance(NamedTuple):
    """Between noise and truncation, at one point."""

    noise: float
    height: float  # a scalar has no slope at its minimum, so its bend is set against this

    def signal(self, column: _Column) -> float:
        return max(column.change, math.sqrt(self.height) * math.sqrt(column.bend))

    def error(self, column: _Column) -> float:
        if not math.isfinite(column.change + column.bend):
            return math.inf
        if not (signal := self.signal(column)):
            return _USELESS
        return min(column.bend / signal, 1e9) ** 2 + self.noise / signal

    def factor(self, column: _Column) -> float:
        """On the step, to make the error least."""
        if not math.isfinite(column.change + column.bend):
            return 1 / _BOLDEST
        if column.bend <= 4 * self.noise:
            return _BOLDEST
        best = (self.noise / column.bend * self.signal(column) / column.bend / 2) ** (1 / 3)
        return min(max(best, 1 / _BOLDEST), _BOLDEST)


class Differences:
    """Each variable has its own step. The first are at least `step` times x0."""

    def __init__(self, fun: Callable, x0: np.ndarray, bounds: np.ndarray, step: Any = 0.0) -> None:
        self._fun, self._bounds = fun, bounds.T.tolist()
        usual = _EPS ** (1 / 3) * np.where(x0 == 0, 1, np.minimum(np.abs(x0), 1))
        self.steps = np.maximum(usual, np.abs(step * x0)).tolist()
        self._noises: dict[int, float] = {}  # by level. It is 0 where rounding explains it.
        self._alone: dict[int, bool] = {}  # whether a variable's own line has shown noise
        self._tried: dict[int, tuple[int, np.ndarray]] = {}  # at which level and x
        self.error = 0.0  # the largest of a column, at the last point

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Jᵀ, given the function's value y at x."""
        size = _norm(y)
        guess, columns = self.noise(size), [self._column(x, y, i) for i in range(x.size)]
        self._measure(x, y, columns)
        if not guess / _LEVEL <= self.noise(size) <= guess * _LEVEL:
            columns = [self._column(x, y, i) for i in range(x.size)]
        errors = map(self._balance(y).error, columns)
        self.error = max((error for error in errors if error < _USELESS), default=0)
        return np.array([column.slopes for column in columns])

    def noise(self, size: float) -> float:
        """Its norm, in a y of this norm."""
        return self._noises.get(self._nearest(size), 0.0)

    def samples(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of the noise in each entry of y."""
        found = self._scatter(x, y, self._shortest(x, self.steps))[0]
        return np.zeros((NOISE_SAMPLES, y.size)) if found is None else found

    def _nearest(self, size: float) -> int:
        level = _level(size)
        return min(self._noises, key=lambda known: abs(known - level), default=level + 1000)

    def _balance(self, y: np.ndarray) -> _Balance:
        noise = max(self.noise(size := _norm(y)), _EPS * size)
        return _Balance(noise, max(size, noise / COARSEST) if y.size == 1 else 0.0)

    def _good(self, y: np.ndarray) -> float:
        """The error of a column that needs no other step."""
        precision = max(_EPS, self.noise(size := _norm(y)) / (size or 1))
        return min(_GOOD * precision ** (2 / 3), _USELESS / 10)

    def _shortest(self, x: np.ndarray, steps: list[float]) -> np.ndarray:
        return np.minimum(steps, _EPS ** (1 / 3) * np.maximum(abs(x), 1))

    def _measure(self, x: np.ndarray, y: np.ndarray, columns: list[_Column]) -> None:
        """Along all variables together, and along each whose column is poor."""
        size, error, good = _norm(y), self._balance(y).error, self._good(y)
        level, known = _level(size), self.noise(size)
        poor = [i for i, c in enumerate(columns) if error(c) > good and self._is_new(i, level, x)]
        lines = [[i] for i in poor]
        self._tried |= dict.fromkeys(poor, (level, x))
        blind = not any(column.change for column in columns)
        if poor or abs(self._nearest(size) - level) >= (1 if known else _CLEAN_LEVELS):
            lines += [
                [*range(x.size)],
                *([i] for i, noisy in self._alone.items() if noisy and i not in poor),
            ]
            known = 0.0
        shortest = self._shortest(x, [column.step for column in columns])
        for line in lines:
            steps = np.where(np.isin(np.arange(x.size), line), shortest, 0)
            samples, steps = self._scatter(x, y, steps, _FARTHEST if blind else _LONGEST)
            noise = 0.0 if samples is None else _norm(samples) / NOISE_SAMPLES**0.5
            if noisy := noise > _GOOD * _EPS * size:
                self.steps = np.maximum(self.steps, steps).tolist()
            if len(line) == 1:
                self._alone[line[0]] = noisy and x.size > 1
            if samples is not None:
                self._noises[level] = known = max(known, noise if noisy else 0.0)

    def _is_new(self, i: int, level: int, x: np.ndarray) -> bool:
        """Whether y or a variable has changed its size since this line was tried."""
        then, there = self._tried.get(i, (None, x))
        return then != level or bool(np.any(abs(x - there) > np.maximum(abs(x), abs(there)) / 2))

    def _column(self, x: np.ndarray, y: np.ndarray, i: int) -> _Column:
        size, balance, good = abs(float(x[i])), self._balance(y), self._good(y)
        error, is_clean = balance.error, not self.noise(_norm(y))

        def limited(step: float, blind: bool = False) -> float:
            longest = (_LONGEST_BLIND if blind and is_clean else _LONGEST) * max(size, 1)
            # A variable that is added to huge values needs a step well above their rounding.
            return min(max(step, 16 * _EPS * size), max(longest, _BOLDEST * _EPS * _norm(y)))

        first = best = last = self._parabola(x, y, i, limited(self.steps[i]))
        for _ in range(_TRIES):
            step = limited(balance.factor(last) * last.step, blind=last.change + last.bend == 0)
            if error(best) <= good or last.step / 2 <= step <= 2 * last.step:
                break
            last = self._parabola(x, y, i, step)
            best = min(last, best, key=error)
        drowned = error(best) > good and best.bend <= 4 * balance.noise
        if drowned and (best.change or not is_clean or self._is_new(i, _level(_norm(y)), x)):
            best = self._farther(x, y, i, best)
        if error(best) > _USELESS:  # x lies on a jump or an edge, and one side may be smooth
            # A tiny step towards a near bound would show no change, and hide an infinite slope.
            sides = [side for side, room in self._room(x, i).items() if room >= first.step]
            columns = [self._parabola(x, y, i, first.step, side) for side in sides]
            return min([first, *columns], key=error)
        # Where the function is linear, a longer step only lowers the error.
        straight = best.change and best.bend <= 4 * balance.noise
        self.steps[i] = best.step * (_GOOD if straight else 1)
        return best

    def _farther(self, x: np.ndarray, y: np.ndarray, i: int, best: _Column) -> _Column:
        """Beyond the longest step, for as long as the function is straight and noise dominates."""
        balance, good, last = self._balance(y), self._good(y), best
        most = min(_FARTHEST * max(abs(x[i]), 1), max(self._room(x, i).values()))
        while balance.error(best) > good and last.step < most:
            factor = _CLEAR if last.change or self.noise(_norm(y)) else _BOLDEST
            expected = factor * (last.change + 4 * balance.noise)
            last = self._parabola(x, y, i, factor * last.step)
            straight = last.bend <= max(4 * balance.noise, _USELESS * last.change)
            if not (straight and last.change <= 2 * expected):
                break
            best = min(best, last, key=balance.error) if best.change else last
        return best

    def _room(self, x: np.ndarray, i: int) -> dict[int, float]:
        low, high = self._bounds[i]
        return {1: high - float(x[i]), -1: float(x[i]) - low}

    def _parabola(
        self, x: np.ndarray, y: np.ndarray, i: int, step: float, side: int = 0
    ) -> _Column:
        here, room = float(x[i]), self._room(x, i)
        if not side and min(abs(here), *room.values()) < 2 * step:
            # Many domains end at 0, so a step treats 0 like a bound.
            away = 1 if here >= 0 else -1
            side = away if room[away] > 3 * step or room[away] >= room[-away] else -away
        reach = side * min(step, room[side] / 3) if side else step
        a, b = ((here + offset) - here for offset in (reach, 2 * reach if side else -reach))
        if a in (0, b):
            return _Column(np.zeros_like(y), step, 0.0, math.inf)

        def secant(offset: float) -> np.ndarray:
            moved = x.copy()
            moved[i] += offset
            return (self._fun(moved) - y) / offset

        over_a = secant(a)
        difference = secant(b) - over_a
        slopes = over_a - difference * (a / (b - a))
        bend = 2 * _norm(difference) * abs(a * (a / (b - a)))
        return _Column(slopes, step, _norm(slopes) * abs(a), bend)

    def _scatter(
        self, x: np.ndarray, y: np.ndarray, steps: np.ndarray, share: float = _LONGEST
    ) -> tuple[np.ndarray | None, np.ndarray]:
        """Samples of the noise, from a line beside x, and its length.

        The line grows until the function's trend stands clear of the noise. If it never does, the
        function is flat or jumps, which is no noise.
        """
        below, above = np.abs(np.transpose(self._bounds) - x)
        longest = share * np.maximum(np.abs(x), 1)
        away = np.where(x >= 0, above, below) > np.minimum(longest, np.where(x >= 0, below, above))
        signs = np.where(away == (x >= 0), 1, -1)
        longest = np.minimum(longest, np.where(signs > 0, above, below)) * (steps > 0)
        count, noise = NOISE_SAMPLES + 4, np.zeros((NOISE_SAMPLES, y.size))
        while True:
            steps = np.minimum(steps, longest)
            at = lambda k: self._fun(x + k * signs * steps / (count + 0.3))  # noqa: B023
            if np.any((last := at(count)) != y):
                line = [*map(at, range(1, count)), last]
                # A staircase can look straight by chance, so a shorter line counts too.
                noise = max(noise, np.diff(line, 4, axis=0) / math.comb(8, 4) ** 0.5, key=_norm)
                trend = _norm(np.ptp(line, axis=0)) / (count - 1)
                if _CLEAR * _norm(noise) / NOISE_SAMPLES**0.5 < trend < math.inf:
                    return noise, steps
            if not np.any(steps < longest):
                return None, steps
            steps = 10 * steps


def _level(size: float) -> int:
    return round(math.log(min(max(size, 1e-300), 1e300), _LEVEL)) if size == size else 0


def _norm(v: np.ndarray) -> float:
    return math.sqrt(np.vdot(v, v))

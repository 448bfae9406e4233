"""Gradients of a plain Python function by differences of second order, inside the bounds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A step shrinks only if its second difference is this many times the target: each change of
# step shifts the error.
_FAR_OFF = 1e3

# A difference is lost in the noise unless it is this many times as large.
_CLEAR = 30.0

# The most changes of one variable's step at one point, and the largest factors of each.
_TRIES, _GROWTH, _SHRINKING = 6, 10.0, 1e-3

# Noise may or may not fall with f, so it is measured again when f has fallen by this factor.
_FALLEN = 1e3


class _Parabola(NamedTuple):
    """Through f at x, and at two places along one variable."""

    step: float  # as far as the bounds left room
    slope: float = 0.0
    bend: float = 0.0  # the size of the second difference
    smooth_side: int = 0  # ±1 if f may jump on the other side


class Differences:
    """Each variable has its own step, which balances the noise in f against truncation error."""

    def __init__(self, fun: Callable, x0: np.ndarray, bounds: np.ndarray, eps: float) -> None:
        self._fun, self._bounds, self._eps = fun, bounds, eps
        self._steps = eps ** (1 / 3) * np.where(x0 == 0, 1, np.minimum(np.abs(x0), 1))
        self._measured_at = math.inf
        self.noise = 0.0
        self.promising = False  # one variable alone could still lower f, at the last point

    def gradient(self, x: np.ndarray, f: float) -> np.ndarray:
        if fallen := abs(f) < self._measured_at / _FALLEN:
            # An old estimate would keep the steps long, and curvature would then look like noise.
            self.noise *= abs(f) / self._measured_at
        parabolas = [self._along(x, f, i) for i in range(x.size)]
        if fallen:
            self.noise, self._measured_at = max(self._scatter(x, f), self.noise), abs(f)
            if self.noise > _CLEAR * self._eps * abs(f):
                parabolas = [self._along(x, f, i) for i in range(x.size)]
        step, slope, bend, _ = np.array(parabolas).T
        rise = np.abs(np.clip(x - np.sign(slope) * step, *self._bounds) - x) * np.abs(slope)
        self.promising = bool(np.any(rise > bend + _CLEAR * self._rounding(f)))
        return slope

    def _rounding(self, f: float) -> float:
        return max(self.noise, self._eps * abs(f))

    def _along(self, x: np.ndarray, f: float, i: int) -> _Parabola:
        size = abs(float(x[i]))
        least, most = self._eps ** (2 / 3) * size, max(1, size) / 10
        found = self._parabola(x, f, i, step := max(float(self._steps[i]), least))
        for _ in range(_TRIES):
            change = self._change(f, found)
            wanted = max(min(change * found.step, most), least)
            if (found.step < step and change >= 1) or step / 2 <= wanted <= 2 * step:
                break
            other = self._parabola(x, f, i, wanted)
            if change < 1 and not 0 < other.bend < found.bend * math.sqrt(wanted / found.step):
                # What a shorter step does not smooth away is a jump or noise, and no curvature.
                side = other.smooth_side
                return self._parabola(x, f, i, step, side) if side and other.bend else found
            found = other
            self._steps[i] = step = wanted
        return found

    def _change(self, f: float, found: _Parabola) -> float:
        """The factor on a step."""
        if found.bend == math.inf:
            return _SHRINKING
        noise = self._rounding(f)
        wanted = max(noise ** (2 / 3) * abs(f) ** (1 / 3), _CLEAR * noise)
        if found.bend > _FAR_OFF * wanted:
            return max(math.sqrt(wanted / found.bend), _SHRINKING)
        lost = found.bend < _CLEAR * noise and abs(found.slope) * found.step < wanted
        return _GROWTH if lost else 1

    def _parabola(self, x: np.ndarray, f: float, i: int, step: float, side: int = 0) -> _Parabola:
        here, (low, high) = float(x[i]), self._bounds[:, i].tolist()
        if not side and min(high - here, here - low) < step:
            side = 1 if high - here >= here - low else -1
        if side:
            step = min(step, (high - here if side > 0 else here - low) / 2)
        offsets = (side * step, 2 * side * step) if side else (step, -step)
        places = [min(max(here + offset, low), high) for offset in offsets]
        a, b = (place - here for place in places)
        if a == 0 or a == b or b == 0:
            return _Parabola(0.0)

        def secant(place: float) -> float:
            moved = x.copy()
            moved[i] = place
            slope = (self._fun(moved) - f) / (place - here)
            return slope if math.isfinite(slope) else math.inf

        over_a, over_b = map(secant, places)
        smooth = (abs(over_b) > _FAR_OFF * abs(over_a)) - (abs(over_a) > _FAR_OFF * abs(over_b))
        bend = 2 * (over_b - over_a) * (step / (b - a)) * step
        slope = over_a - (over_b - over_a) * (a / (b - a))
        return _Parabola(
            step, slope, abs(bend) if bend == bend else math.inf, 0 if side else smooth
        )

    def _scatter(self, x: np.ndarray, f: float) -> float:
        """The noise in f, from its fourth differences along a short line."""
        below, above = x - self._bounds[0], self._bounds[1] - x
        spacing = np.maximum(self._steps / 10, 4 * np.spacing(np.abs(x)))
        d = np.where(above >= below, 1, -1) * np.minimum(spacing, np.maximum(below, above) / 8)
        values = [f, *(self._fun(np.clip(x + k * d, *self._bounds)) for k in range(1, 9))]
        if not np.all(np.isfinite(values)):
            return 0.0
        return float(np.median(np.abs(np.diff(values, 4)))) / math.sqrt(math.comb(8, 4))

"""Gradients of a plain Python function by differences of second order, inside the bounds."""

import math
from collections.abc import Callable

import numpy as np

# A step is changed only if it is wrong by this factor, since each change shifts the error.
_FAR_OFF = 100.0

# The most tries of one variable at one point, and the most that each changes the step.
_TRIES, _MOST_CHANGE = 4, 1e3

# An f near 0 may be a difference of large terms, so it counts as this share of the first f.
_LEAST_SHARE = 1e-6


class Differences:
    """Each variable keeps a step of its own, over which f bends by about eps^(2/3) of itself."""

    def __init__(
        self, fun: Callable, x0: np.ndarray, f0: float, bounds: np.ndarray, eps: float
    ) -> None:
        self._fun, self._bounds, self._share = fun, bounds, eps ** (2 / 3)
        self._least_f = _LEAST_SHARE * abs(f0)
        self._steps = eps ** (1 / 3) * np.where(x0 == 0, 1, np.abs(x0))

    def gradient(self, x: np.ndarray, f: float) -> np.ndarray:
        return np.array([self._slope(x, f, i) for i in range(x.size)])

    def _slope(self, x: np.ndarray, f: float, i: int) -> float:
        size = abs(float(x[i]))
        for _ in range(_TRIES):
            step = max(float(self._steps[i]), self._share * size)
            slope, bend, used = self._parabola(x, f, i, step)
            change = self._change(abs(f), abs(slope) * used, bend)
            wanted = max(min(change * used, max(1, size) / 10), self._share * size)
            no_room = used < step and change >= 1
            if no_room or step / 2 <= wanted <= 2 * step:
                break
            self._steps[i] = wanted
        return slope

    def _change(self, f: float, rise: float, bend: float) -> float:
        """The factor on a step over which f has changed so much, to first and second order."""
        if not math.isfinite(rise + bend):
            return 1 / _MOST_CHANGE
        if bend > _FAR_OFF**2 * (wanted := self._share * max(f, self._least_f)):
            return max(math.sqrt(wanted / bend), 1 / _MOST_CHANGE)
        lost = bend * _FAR_OFF**2 < self._share * f and rise < self._share * f
        return _FAR_OFF if lost else 1

    def _parabola(self, x: np.ndarray, f: float, i: int, step: float) -> tuple[float, float, float]:
        """The slope, the second difference, and the step that the bounds left room for."""
        here, (low, high) = float(x[i]), self._bounds[:, i].tolist()
        offsets = step, -step
        if min(high - here, here - low) < step:
            room = high - here if high - here >= here - low else low - here
            step = min(step, abs(room) / 2)
            offsets = math.copysign(step, room), math.copysign(2 * step, room)
        places = [min(max(here + offset, low), high) for offset in offsets]
        a, b = (place - here for place in places)
        if a == 0 or a == b or b == 0:
            return 0.0, 0.0, 0.0

        def secant(place: float) -> float:
            moved = x.copy()
            moved[i] = place
            return (self._fun(moved) - f) / (place - here)

        over_a, over_b = map(secant, places)
        half_curvature = (over_b - over_a) / (b - a)
        return over_a - half_curvature * a, abs(2 * half_curvature) * step * step, step

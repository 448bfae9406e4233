"""A plain function with a known pattern, whose differences move a whole colour at a time."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqn._core.control import each
from jaxqn._objectives.differenced import Differenced
from jaxqn._objectives.differences import Differences
from jaxqn._objectives.model import Values
from jaxqn._sparse import Coloured, Structure

# A start below this share of the largest is a 0 that rounding has spoilt.
_ZERO = 1e-12

# A variable's size falls to this share of its first at most, since it may be passing through 0.
_SHRUNK = 1e-2


class Grouped(Differenced):
    """The differences are in t, which takes x to x + Σ (tₖ − 1)·directionₖ."""

    def __init__(self, fun: Callable, x0: Any, bounds: np.ndarray, structure: Structure) -> None:
        super().__init__(fun, x0, bounds)
        self.facts = self.facts._replace(structure=structure, linear=np.zeros(x0.size, bool))
        self._first = np.where(abs(x0) > _ZERO * abs(x0).max(), abs(x0), 1)
        self._t, self._line = np.ones(structure.pattern.count), (x0, np.zeros(0))
        self._differences = Differences(self._moved, self._t, np.array([self._t, 2 * self._t]))

    def coloured(self, x: Any) -> Coloured:
        def pushes(directions: Any) -> Any:
            self._line, y = (x, directions), self.values(x)[0]
            return self._differences(self._t, y) if np.isfinite(y).all() else self._t[:, None] * y

        stored = functools.partial(Coloured.of, self.facts.structure, pushes, pushes)
        return self._once("coloured", x, lambda: stored(self.inwards(x, self._sizes(x))))

    def derivative(self, x: Any) -> tuple[Any, Values]:
        return each(self.coloured(x).times, np.eye(x.size)), self.values(x)

    def _scatter(self, x: Any, y: Any) -> Any:
        self.coloured(x)
        return self._differences.samples(self._t, y)

    def _sizes(self, x: Any) -> Any:
        return np.maximum(abs(x), _SHRUNK * self._first)

    def _moved(self, t: np.ndarray) -> Any:
        x, directions = self._line
        return self._y(np.clip(x + (t - 1) @ directions, *self._bounds))

"""The pending trial x + αd, and the search along d that it belongs to."""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, dot, epsilon, stop_gradient
from jaxqn._core.engine import xp
from jaxqn._core.reduction import stored, sums_and_max_norms
from jaxqn._line_search import Bracket, Line

# A component that tends to zero has no relative precision. It is followed down to this share
# of a typical size's rounding: enough for a solution far smaller than the start.
_FLOOR = 1e-4


class Direction(NamedTuple):
    """A direction, and what one pass over it tells."""

    d: Array
    slope: Array  # gᵀd
    relative: Array  # the largest relative change in x, at α = 1
    finest: Array  # the same, with a far smaller size for a component near zero

    @classmethod
    def of(cls, x: Array, g: Array, d: Array, typical: Array) -> "Direction":
        d = stored(d)
        changes = tuple(stop_gradient(d / (xp.abs(x) + k * typical)) for k in (1, _FLOOR))
        (slope,), (largest, finest) = sums_and_max_norms((g * d,), changes)
        return cls(d, slope, largest, finest)

    @property
    def min_alpha(self) -> Array:
        """The least that moves x."""
        return divide(epsilon(self.d) / 2, self.finest)


class Search(NamedTuple):
    d: Array
    relative: Array  # the largest relative change in x, at α = 1
    line: Line
    bracket: Bracket
    first_alpha: Array
    restarting: Array  # d is not the method's own, and H begins afresh after it
    newton: Array  # d is the step that a check found, and H becomes the check's

    @classmethod
    def begin(
        cls, direction: Direction, line: Line, alpha: Array, restarting: Array, newton: bool = False
    ) -> "Search":
        bracket = Bracket.start(line, alpha)
        d, _, relative, _ = direction
        return cls(d, relative, line, bracket, bracket.alpha, restarting, xp.bool_(newton))

    @classmethod
    def at_point(cls, x: Array, restarting: Array | bool) -> "Search":
        """A search whose one trial is x itself, so that the loop also evaluates the start."""
        zero, one = xp.zeros((), x.dtype), xp.ones((), x.dtype)
        nowhere = Direction(xp.zeros_like(x), zero, zero, zero)
        return cls.begin(nowhere, Line(-one, zero, zero, one), one, xp.bool_(restarting)).accept()

    @property
    def step(self) -> Array:
        return self.bracket.alpha * self.d

    def aimed_at(self, s: Array) -> "Search":
        """With x + s as its trial."""
        return self._replace(d=s, bracket=self.bracket._replace(alpha=xp.ones((), s.dtype)))

    def within(self, alpha: Array) -> "Search":
        """Before its first trial, which is then no longer than this."""
        alpha = xp.minimum(self.bracket.alpha, alpha)
        return self._replace(bracket=self.bracket._replace(alpha=alpha), first_alpha=alpha)

    def accept(self) -> "Search":
        """Ended, whatever its trials have shown."""
        return self._replace(bracket=self.bracket._replace(accepted=xp.bool_(True)))

    def with_gradient(self, g: Array) -> "Search":
        """Before its first trial, given that the gradient at x is g after all."""
        line = self.line._replace(slope=dot(g, self.d))
        bracket = Bracket.start(line, self.bracket.alpha)._replace(failed=~(line.slope < 0))
        return self._replace(line=line, bracket=bracket)

"""What all line searches share. φ(α) = f(x + αd)."""

import abc
import dataclasses
from typing import Any, NamedTuple

from jax import Array

from jaxqn._core.control import cheap_switch
from jaxqn._core.engine import Extensible, xp


class Sample(NamedTuple):
    """α, φ(α) − φ(0) and φ′(α)."""

    alpha: Array
    change: Array
    slope: Array

    @property
    def finite(self) -> Array:
        return xp.isfinite(self.change) & xp.isfinite(self.slope)


class Line(NamedTuple):
    """What is known before the first trial."""

    slope: Array  # φ′(0), negative
    noise: Array  # a change in φ up to this may be rounding
    min_alpha: Array  # a smaller α does not move x
    max_alpha: Array


class Bracket(NamedTuple):
    """A search under way. An acceptable step lies between `lo` and `hi`."""

    alpha: Array  # the next trial, or the accepted one
    lo: Sample
    hi: Sample  # its α is 0 until a trial has gone too far
    trials: Array
    accepted: Array
    failed: Array

    @classmethod
    def start(cls, line: Line, alpha: Array) -> "Bracket":
        zero, no = xp.zeros_like(alpha), xp.bool_(False)
        origin = Sample(zero, zero, line.slope)
        return cls(xp.minimum(alpha, line.max_alpha), origin, origin, xp.int32(0), no, no)

    @property
    def ended(self) -> Array:
        return self.accepted | self.failed


@dataclasses.dataclass(frozen=True, kw_only=True)
class LineSearch(Extensible, abc.ABC):
    c1: float = 1e-4
    max_trials: int = 30

    def __post_init__(self) -> None:
        if not 0 < self.c1 < 0.5:
            raise ValueError(
                f"c1 must lie between 0 and 0.5, but is {self.c1}. The usual value is 1e-4."
            )
        if self.max_trials < 1:
            raise ValueError(f"max_trials must be at least 1, but is {self.max_trials}.")

    @abc.abstractmethod
    def accepts(self, line: Line, bracket: Bracket, trial: Sample) -> Array:
        """Whether the trial ends the search."""

    @abc.abstractmethod
    def retry(self, line: Line, bracket: Bracket, trial: Sample) -> Bracket:
        """After a trial that was not accepted, choose the next step or give up."""

    def advance(self, line: Line, bracket: Bracket, trial: Sample, vetoed: Any = None) -> Bracket:
        """A `vetoed` trial counts as one outside the domain of f, whatever f is there."""
        if vetoed is not None:
            trial = trial._replace(slope=xp.where(vetoed, xp.nan, trial.slope))
        return cheap_switch(
            (bracket.accepted | self.accepts(line, bracket, trial)).astype(xp.int32),
            lambda: self.retry(line, bracket, trial),
            lambda: bracket._replace(accepted=xp.bool_(True)),
        )

    def sufficient_decrease(self, line: Line, trial: Sample) -> Array:
        """Armijo's condition, or if φ is flat to rounding, Hager and Zhang's approximation."""
        armijo = trial.change <= self.c1 * trial.alpha * line.slope
        approximate = trial.slope <= (2 * self.c1 - 1) * line.slope
        return trial.finite & xp.where(xp.abs(trial.change) <= line.noise, approximate, armijo)


def finite_sample(trial: Sample, line: Line) -> Sample:
    """The trial, with a NaN or inf replaced by values that make the search cut α tenfold."""
    # On a parabola these values put the minimum at a tenth of the step.
    slope = -9 * line.slope
    change = -4 * line.slope * trial.alpha
    finite = trial.finite
    return Sample(
        trial.alpha, xp.where(finite, trial.change, change), xp.where(finite, trial.slope, slope)
    )

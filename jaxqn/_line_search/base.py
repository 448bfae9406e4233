"""What all line searches share. φ(α) = f(x + αd)."""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Sample(NamedTuple):
    """α, φ(α) − φ(0) and φ′(α)."""

    step: Array
    rise: Array
    slope: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.rise) & jnp.isfinite(self.slope)


class Line(NamedTuple):
    """What is known before the first trial."""

    slope: Array  # φ′(0), negative
    noise: Array  # a change in φ up to this may be rounding
    min_step: Array  # a shorter step does not move x
    max_step: Array


class Search(NamedTuple):
    """A search under way. An acceptable step lies between `short` and `long`."""

    step: Array  # the next trial, or the accepted one
    short: Sample
    long: Sample  # its step is 0 until a trial has gone too far
    trials: Array
    accepted: Array
    failed: Array

    @classmethod
    def start(cls, line: Line, step: Array) -> "Search":
        zero, no = jnp.zeros_like(step), jnp.bool_(False)
        origin = Sample(zero, zero, line.slope)
        return cls(jnp.minimum(step, line.max_step), origin, origin, jnp.int32(0), no, no)

    @property
    def ended(self) -> Array:
        return self.accepted | self.failed


@dataclasses.dataclass(frozen=True, kw_only=True)
class LineSearch(abc.ABC):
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
    def accepts(self, line: Line, search: Search, trial: Sample) -> Array:
        """Whether the trial ends the search."""

    @abc.abstractmethod
    def retry(self, line: Line, search: Search, trial: Sample) -> Search:
        """After a trial that was not accepted, choose the next step or give up."""

    def advance(self, line: Line, search: Search, trial: Sample) -> Search:
        return lax.cond(
            search.accepted | self.accepts(line, search, trial),
            lambda: search._replace(accepted=jnp.bool_(True)),
            lambda: self.retry(line, search, trial),
        )

    def decreased(self, line: Line, trial: Sample) -> Array:
        """Armijo's condition, or where φ is flat to rounding, Hager and Zhang's stand-in."""
        armijo = trial.rise <= self.c1 * trial.step * line.slope
        approximate = trial.slope <= (2 * self.c1 - 1) * line.slope
        return trial.finite & jnp.where(jnp.abs(trial.rise) <= line.noise, approximate, armijo)


def stand_in(trial: Sample, line: Line) -> Sample:
    """The trial, with a NaN or inf replaced by a wall from which a search backs off tenfold."""
    # On a parabola these values put the minimum at a tenth of the step.
    slope = -9 * line.slope
    rise = -4 * line.slope * trial.step
    finite = trial.finite
    return Sample(
        trial.step, jnp.where(finite, trial.rise, rise), jnp.where(finite, trial.slope, slope)
    )

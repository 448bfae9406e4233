"""What a solve of equations remembers. Its merit is ‖Wr‖, for weights W that remove r's units."""

import enum
import math
from typing import Any, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import two_norm
from jaxqn._core.engine import xp


class Tactic(enum.IntEnum):
    """What kind of step is being taken."""

    NEWTON = 0  # within a trust region
    DESCENT = 1  # the same, by least squares, where GMRES has failed
    ITERATE = 2  # x ← fun(x), from the start of a fixed point's solve for as long as it is quick
    ROAM = 3  # full steps from trial to trial, to leave a minimum of the merit. x stays the best.
    DECADES = 4  # the same from the start again, as a last resort, and limited as in decades.py
    REFINE = 5  # full steps among residuals that rounding could explain, as in refinement.py


class Step(NamedTuple):
    d: Array
    gain: Array  # the share of ‖Wr‖² that it should remove
    length: Array  # as the trust region measures it
    damped: Array  # it is not Newton's own

    @classmethod
    def full(cls, d: Array) -> "Step":
        one = xp.ones((), d.dtype)
        return cls(d, one, one, xp.bool_(False))


class RootSearch(NamedTuple):
    tactic: Array
    weights: Array
    noise: Array  # in each residual: as last measured, and before that a guess
    ignored: Array  # a residual up to this counts as 0, so that it hides no smaller one
    step: Step
    radius: Array
    # A level is log(merit / merit at the start), summed step by step so that W may change.
    level: Array
    weighed: Array  # the level at which W was set
    record: Array  # that at the last progress
    stuck: Array  # that at the last stall
    idle: Array  # trials since the last progress
    stride: Array  # the length of the first of a run of outward steps that have not halved,
    strides: Array  # and their number
    mark: Array  # x when it last doubled,
    smaller: Array  # and a point that was then at most half as large
    first: Array  # the start,
    first_r: Array  # and its residuals
    aim: Array  # the trial of DECADES. As x plus a step it would lose its small entries.
    restarted: Array  # DECADES has been tried
    ending: Array  # in REFINE, the status if the step finds no better point
    swamped: Array  # and whether x has grown until its rounding hides the residuals
    singular: Array  # J was so to rounding, at the last correction
    own: Any  # the linear solver's

    @classmethod
    def start(cls, x: Array, tactic: Tactic, own: Any) -> "RootSearch":
        zeros, zero, count = xp.zeros_like(x), xp.zeros((), x.dtype), xp.int32(0)
        never, no = zero + xp.inf, xp.bool_(False)
        vectors = zeros + 1, zeros, zeros, Step.full(zeros)
        levels = zero, never, zero, never
        points, flags = (x, x, x, zeros, x), (no, count, no, no)
        return cls(
            xp.int32(tactic), *vectors, never, *levels, count, zero, count, *points, *flags, own
        )

    def is_in(self, tactic: Tactic) -> Array:
        return self.tactic == tactic.value

    @property
    def is_guarded(self) -> Array:
        """Whether a trial must lower the merit, or be shortened."""
        return self.tactic <= Tactic.DESCENT.value

    @property
    def is_last_chance(self) -> Array:
        """Whether every tactic has been tried since the merit last halved."""
        return self.is_guarded & ~(self.level < self.stuck - math.log(2))

    def counted(self, r: Array) -> Array:
        return xp.where(xp.abs(r) <= self.ignored, 0, r)

    def merit(self, r: Array) -> Array:
        return two_norm(self.weights * self.counted(r))

    def entering(self, tactic: Any) -> "RootSearch":
        radius, idle = xp.full_like(self.radius, xp.inf), xp.int32(0)
        return self._replace(tactic=xp.int32(tactic), radius=radius, record=self.level, idle=idle)

"""The size of each variable, by which a trust region measures its steps.

Scaling by J's columns alone gives a variable on a plateau an unbounded size, and it diverges. So
the size is the largest |xᵢ| so far. That is too much for the centre of a narrow peak far from 0,
so a size is reduced whenever the variable's step changes sign.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide
from jaxqn._core.engine import xp

# The first step, in each variable's size. It did best on NIST's regressions from perturbed starts.
FIRST_RADIUS = 0.15

# A step that takes a column of J below this share of its norm has moved a variable onto a plateau.
COLLAPSE = 1e-2

# How far a size may stray from the variable's natural one, at which it alone changes r by ‖r‖.
# More would overflow float32, and less would freeze a variable that starts at nearly 0.
_STRAY = 1e3

# The factors on `trust` when a variable's step keeps its sign and when it changes it, as in Rprop.
_ONWARD, _BACK = 1.5, 0.5


class Sizes(NamedTuple):
    largest: Array  # 0 before the first point
    trust: Array  # at most 1
    last_step: Array
    now: Array

    @classmethod
    def unknown(cls, x: Array) -> "Sizes":
        zeros = xp.zeros_like(x)
        return cls(zeros, xp.ones_like(x), zeros, zeros)

    def after(self, s: Array, damped: Array) -> "Sizes":
        """After a step. One that the radius did not limit says nothing against the sizes."""
        turn = xp.where(damped, xp.sign(s) * xp.sign(self.last_step), 0)
        trust = self.trust * xp.where(turn > 0, _ONWARD, xp.where(turn < 0, _BACK, 1))
        return self._replace(trust=xp.minimum(trust, 1), last_step=s)

    def at(self, x: Array, r_norm: Array, column_norms: Array, linear: Array) -> "Sizes":
        natural = xp.where(column_norms > 0, divide(r_norm, column_norms), xp.inf)
        first = xp.where(x != 0, 0, xp.where((natural > 0) & (natural < xp.inf), natural, 1))
        # One with almost no effect at 0, as the angle of a circle, would take a huge step.
        first = xp.where(linear, first, xp.minimum(first, 1))
        largest = xp.where(self.largest > 0, self.largest, first)
        largest = xp.maximum(xp.minimum(largest, _STRAY * natural), xp.abs(x))
        now = xp.maximum(largest * self.trust, xp.minimum(natural, 1) / _STRAY)
        return self._replace(largest=largest, now=now)

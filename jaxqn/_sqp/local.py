"""The problem at one point, as SQP sees it, and the scales by which it measures there."""

from typing import NamedTuple

from jax import Array

from jaxqn._bounds import Box, FeasibleSet
from jaxqn._core.arithmetic import divide, dot, total, two_norm
from jaxqn._core.control import fori_loop
from jaxqn._core.engine import xp
from jaxqn._linalg.matrices import combination, row_norms, times
from jaxqn._objectives.rows import Rows

# A start at 0 says nothing of a variable's unit. Its column of (g; A) does, if it suggests a unit
# that differs from 1 by more than this factor.
_ODD = 10.0

# The guess at a unit may be too large by about the inverse of this. See `benchmarks.audits.built`.
_UNSEEN = 1e-3

# Each round of balancing takes about half off the orders of magnitude that are left.
_ROUNDS = 6


class Local(NamedTuple):
    """The bounds, if there are any, are the last rows."""

    x: Array
    f: Array
    g: Array
    rows: Rows
    A: Array
    pulls: Array  # the derivative of f by each row, if f is made of them
    floor: Array  # rounding is taken to act on an x of at least this size

    @classmethod
    def of(cls, point: tuple, rows: Rows, A: Array, box: FeasibleSet, floor: Array) -> "Local":
        x, f, g, *_ = point
        if isinstance(box, Box):
            rows = Rows(*map(xp.append, rows, (x, box.lower, box.upper)))
            A = xp.concatenate([A, xp.eye(x.size, dtype=x.dtype)])
        return cls(x, f, g, rows, A, xp.zeros_like(rows.c), floor)

    def restoring(self, weights: Array) -> "Local":
        """With the squares of the weighted violations for f, and only the rows of weight 0 left."""
        (c, lower, upper), off = self.rows, weights * self.rows.excess
        rows = Rows(c, xp.where(weights > 0, -xp.inf, lower), xp.where(weights > 0, xp.inf, upper))
        pulls = weights * off
        f, g = dot(off, off) / 2, combination(pulls, self.A)
        return self._replace(f=f, g=g, rows=rows, pulls=pulls)

    def row_sizes(self) -> Array:
        """Rounding changes each row by eps times this."""
        return times(xp.abs(self.A), xp.abs(self.x) + self.floor) + xp.abs(self.rows.c)

    def terms(self, multipliers: Array) -> Array:
        """The size of what cancels in the Lagrangian."""
        return dot(xp.abs(multipliers) + xp.abs(self.pulls), self.row_sizes())

    def lagrangian(self, multipliers: Array) -> Array:
        return self.f - dot(multipliers, self.rows.c - self.rows.binding(multipliers))

    def gradient(self, multipliers: Array) -> Array:
        """Of the Lagrangian."""
        return self.g - combination(multipliers, self.A)

    def change(self, to: "Local", multipliers: Array) -> tuple[Array, Array]:
        """Of the Lagrangian and its gradient. What is linear leaves no rounding in the second."""
        value = to.f - self.f - dot(multipliers, to.rows.c - self.rows.c)
        return value, to.g - self.g - combination(multipliers, to.A - self.A)


class Scales(NamedTuple):
    units: Array  # of x
    guessed: Array  # the units at the start
    seen: Array  # the largest that each variable has been
    rows: Array  # the norm of each row's gradient in these units, at recent iterates
    force: Array  # the same for f
    height: Array  # the largest that |f| or `force` has been

    @classmethod
    def blank(cls, x: Array, rows: Array) -> "Scales":
        zero, ones = xp.zeros((), x.dtype), xp.ones_like(x)
        return cls(ones, ones, xp.zeros_like(x), xp.zeros_like(rows), zero, zero)

    def of_another_f(self) -> "Scales":
        return self._replace(force=xp.zeros_like(self.force), height=xp.zeros_like(self.height))

    def with_units(self, x: Array, g: Array, A: Array, one: Array | float) -> "Scales":
        """The middle of three guesses: `one`, |x|, and what makes all columns of (g; A) alike."""
        size = xp.where(x == 0, one, xp.abs(x))
        alike = size * _balancing(xp.concatenate([g[None], A]) * size[None])
        size = xp.where(x == 0, alike * xp.clip(one / alike, 1 / _ODD, _ODD), size)
        units = xp.clip(one, xp.minimum(size, alike), xp.maximum(size, alike))
        return self._replace(units=units, guessed=units)

    def at(self, here: Local) -> "Scales":
        """Updated at an iterate. They fall by half at most, since a gradient may pass through 0."""
        rows = xp.maximum(self.rows / 2, row_norms(here.A * self.units[None]))
        force = xp.maximum(self.force / 2, two_norm(here.g * self.units))
        height = xp.maximum(self.height, xp.maximum(xp.abs(here.f), force))
        seen = xp.maximum(self.seen, xp.abs(here.x))
        return self._replace(seen=seen, rows=rows, force=force, height=height)

    @property
    def typical(self) -> Array:
        """The size that stands in for a variable near 0: its unit, if it has come near that."""
        return xp.clip(self.seen, _UNSEEN * self.units, self.units)

    @property
    def unshrunk(self) -> "Scales":
        """Terms that cancel inside a row keep their size, however small x becomes."""
        return self._replace(units=xp.maximum(self.units, self.guessed))


def _balancing(J: Array) -> Array:
    """Factors on the columns that give them one size, once the rows have one.

    Geometric means undo any units exactly, even with zeros (Curtis and Reid). But an entry that is
    tiny by chance misleads them, so a last pass scales by 2-norms.
    """
    known = ((J != 0) & xp.isfinite(J)).astype(J.dtype)
    logs = xp.log(xp.where(known > 0, xp.abs(J), 1))
    mean = lambda a, axis: divide(total(a * known, axis), total(known, axis))

    def improve(_: Array, columns: Array) -> Array:
        return mean(logs - mean(logs - columns[None], 1)[:, None], 0)

    factors = xp.exp(-fori_loop(0, _ROUNDS, improve, xp.zeros_like(J[0])))
    J = divide(J * factors[None], row_norms(J * factors[None])[:, None])
    norms = row_norms(J.T)
    return xp.where(norms > 0, factors * divide((len(J) / len(J.T)) ** 0.5, norms), 1)

"""The units of the variables and the rows, from random probes around x.

In those units the rows of the Lagrangian's Hessian have one size (Ruiz's equilibration), and so
have those of the Jacobian. A penalty of strength 1 then has about the curvature of f.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._bounds import Box
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, finite, max_norm, select, two_norm
from jaxqn._core.engine import xp
from jaxqn._linalg.equilibration import ROUNDS, SAMPLES, is_balanced
from jaxqn._objectives.rows import Rows
from jaxqn._solver.state import QNState

# A probe is at least this many roundings of x and of the gradient.
_CLEARANCE = 30.0

# A round probes a centre, and `SAMPLES` points around it. Last it halves the step to one of them.
_PROBES = SAMPLES + 2


class Metric(NamedTuple):
    units: Array  # of x: 1/√curvature. 0 until they have been measured
    slopes: Array  # what a change of x by its units does to each row
    scales: Array  # the same, or more for a row that is flat here and far from its limits
    reach: Array  # the typical size of x in its units
    curved: Array  # the variables whose units were measured, and not guessed

    @classmethod
    def unknown(cls, x: Array, m: int) -> "Metric":
        rows, none = xp.zeros(m, x.dtype), xp.zeros_like(x, bool)
        return cls(xp.zeros_like(x), rows, rows + 1, xp.ones((), x.dtype), none)


class Survey(NamedTuple):
    """The centre of its probes is x, unless a bound is near."""

    units: Array
    length: Array  # of the probes, in the units
    probes: Array
    centre: tuple[Array, Array]  # the Lagrangian's gradient and the rows there
    changes: tuple[Array, Array]  # of the two, as root mean squares
    bends: Array  # the rows' last change, and then the part of it that is not linear

    @classmethod
    def blank(cls, x: Array, m: int) -> "Survey":
        both = xp.zeros_like(x), xp.zeros(m, x.dtype)
        return cls(both[0], xp.zeros((), x.dtype), xp.int32(0), both, both, both[1])

    def begun(self, state: QNState, known: Metric) -> "Survey":
        first = xp.full_like(self.length, state.setup.eps**0.4)
        guessed = self._aimed(state, _sizes(state), first)
        again = self._aimed(state, known.units, _length(state, known.units, known.units > 0))
        return select(xp.any(known.units > 0), again, guessed)._replace(probes=xp.int32(0))

    def step(self, state: QNState) -> Array:
        """To the next probe."""
        x, box, lengths, k = state.point.x, state.feasible, self._lengths(state), self._sample
        share = xp.where(k == 0, 0, xp.where(k > SAMPLES, lengths / 2, lengths))
        s = share * arbitrary(x, xp.minimum(k, SAMPLES))
        if isinstance(box, Box):
            s = s + xp.clip(0, box.lower - x + 2 * lengths, box.upper - x - 2 * lengths)
        return s

    def observed(self, g: Array, c: Array) -> "Survey":
        def added(total: Array, new: Array, old: Array) -> Array:
            return xp.hypot(total, finite(new - old) / SAMPLES**0.5)

        k, change = self._sample, finite(c - self.centre[1])
        (of_g, of_c), (g0, c0) = self.changes, self.centre
        changes = added(of_g, g, g0), added(of_c, c, c0)
        around = self._replace(changes=changes, bends=change)
        around = select(k > SAMPLES, self._replace(bends=self.bends - 2 * change), around)
        centred = self._replace(centre=(g, c), changes=(xp.zeros_like(g), xp.zeros_like(c)))
        return select(k == 0, centred, around)._replace(probes=self.probes + 1)

    @property
    def has_round(self) -> Array:
        return (self._sample == 0) & (self.probes > 0)

    def judged(self, state: QNState, known: Metric, rows: Rows) -> tuple["Survey", Metric, Array]:
        """After a round: the next one, the metric of this one, and whether that will do."""
        curvature, first = divide(self.changes[0], self._lengths(state)), ~xp.any(known.units > 0)
        g, felt, least = xp.abs(finite(state.point.g)), curvature > 0, state.setup.eps ** (1 / 3)
        curvature = xp.maximum(curvature, least * g / _sizes(state))
        # Variables with no curvature get that of the others, or of f's slope, at their own size.
        sizes = _guessed_sizes(xp.abs(state.point.x), g)
        height = _geometric_mean(curvature * sizes * sizes, felt)
        height = xp.maximum(height, least * xp.mean(g * sizes))
        guess = xp.where(first, sizes / xp.sqrt(xp.where(height > 0, height, 1)), known.units)
        units = xp.where(felt, divide(1.0, xp.sqrt(curvature)), guess)

        rounds, error = self.probes // _PROBES, 2 * xp.log(units / self.units)
        balanced = is_balanced(xp.mean(error**2), max_norm(error), units.size)
        finished = (balanced & ~(first & (rounds == 1))) | (rounds >= ROUNDS)
        slopes, reach = self.changes[1] / self.length, _reach(state, self.units)
        distance = xp.minimum(xp.abs(rows.c - rows.lower), xp.abs(rows.c - rows.upper))
        # At x = 0, the slope of ‖x‖² = 1 says nothing of what it will be.
        flat = xp.where(slopes > 0, xp.minimum(divide(2 * self.bends, self.changes[1]) ** 2, 1), 1)
        later = xp.minimum(flat * finite(distance) / reach, xp.where(first, xp.inf, known.scales))
        scales = xp.maximum(slopes, later)
        scales = xp.where(scales > 0, scales, known.scales)
        metric = Metric(self.units, slopes, scales, reach, felt)
        return self._aimed(state, units, _length(state, units, felt)), metric, finished

    @property
    def _sample(self) -> Array:
        return self.probes % _PROBES

    def _aimed(self, state: QNState, units: Array, length: Array) -> "Survey":
        return self._replace(units=units, length=xp.minimum(length, state.max_alpha(4 * units)))

    def _lengths(self, state: QNState) -> Array:
        box, lengths = state.feasible, self.length * self.units
        return xp.minimum(lengths, (box.upper - box.lower) / 4) if isinstance(box, Box) else lengths


def _length(state: QNState, units: Array, felt: Array) -> Array:
    """A small share of x, or of the step that the gradient asks for, clear of their rounding."""
    (x, _, g, _), eps = state.point, state.setup.eps
    force, reach = two_norm(finite(g) * units) / x.size**0.5, _reach(state, units)
    rounding = _CLEARANCE * eps * (max_norm(xp.where(felt, divide(x, units), 0)) + reach + force)
    return xp.maximum(eps**0.25 * xp.where(force > 0, xp.minimum(force, reach), reach), rounding)


def _guessed_sizes(x: Array, g: Array) -> Array:
    """The middle one of the mean of |x|, of |x|, and of what gives each variable one share of f."""
    mean = xp.where(xp.any(x > 0), xp.mean(x), 1)
    both = (x > 0) & (g > 0)
    share = xp.where(xp.any(both), _geometric_mean(x * g, both), mean * _geometric_mean(g, g > 0))
    alike = xp.where(g > 0, divide(share, g), mean)
    own = xp.where(x > 0, x, 10 * alike.clip(max=mean))
    return xp.clip(mean, xp.minimum(own, alike), xp.maximum(own, alike))


def _sizes(state: QNState) -> Array:
    return xp.abs(state.point.x) + state.progress.typical


def _reach(state: QNState, units: Array) -> Array:
    """Variables at 0 say nothing of it, unless all are."""
    moved = state.point.x != 0
    return _geometric_mean(divide(_sizes(state), units), (units > 0) & (moved | ~xp.any(moved)))


def _geometric_mean(v: Array, counted: Array) -> Array:
    """0 if none is counted."""
    mean = divide(xp.sum(xp.log(xp.where(counted, v, 1))), xp.sum(counted.astype(v.dtype)))
    return xp.where(xp.any(counted), xp.exp(mean), 0)

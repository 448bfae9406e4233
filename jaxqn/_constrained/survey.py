"""The units of the variables and the rows, from random probes around x.

In those units the rows of the Lagrangian's Hessian have one size (Ruiz's equilibration), and so
have those of the Jacobian. A penalty of strength 1 then has about the curvature of f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import Box
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, max_norm, select, two_norm
from jaxqn._hessian.equilibration import ROUNDS, SAMPLES, is_balanced
from jaxqn._solver.rows import Rows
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
        rows, none = jnp.zeros(m, x.dtype), jnp.zeros_like(x, bool)
        return cls(jnp.zeros_like(x), rows, rows + 1, jnp.ones((), x.dtype), none)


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
        both = jnp.zeros_like(x), jnp.zeros(m, x.dtype)
        return cls(both[0], jnp.zeros((), x.dtype), jnp.int32(0), both, both, both[1])

    def begun(self, state: QNState, known: Metric) -> "Survey":
        first = jnp.full_like(self.length, state.setup.eps**0.4)
        guessed = self._aimed(state, _sizes(state), first)
        again = self._aimed(state, known.units, _length(state, known.units, known.units > 0))
        return select(jnp.any(known.units > 0), again, guessed)._replace(probes=jnp.int32(0))

    def step(self, state: QNState) -> Array:
        """To the next probe."""
        x, box, lengths, k = state.point.x, state.feasible, self._lengths(state), self._sample
        share = jnp.where(k == 0, 0, jnp.where(k > SAMPLES, lengths / 2, lengths))
        s = share * arbitrary(x, jnp.minimum(k, SAMPLES))
        if isinstance(box, Box):
            s += jnp.clip(0, box.lower - x + 2 * lengths, box.upper - x - 2 * lengths)
        return s

    def observed(self, g: Array, c: Array) -> "Survey":
        def added(total: Array, new: Array, old: Array) -> Array:
            return jnp.hypot(total, _finite(new - old) / SAMPLES**0.5)

        k, change = self._sample, _finite(c - self.centre[1])
        (of_g, of_c), (g0, c0) = self.changes, self.centre
        changes = added(of_g, g, g0), added(of_c, c, c0)
        around = self._replace(changes=changes, bends=change)
        around = select(k > SAMPLES, self._replace(bends=self.bends - 2 * change), around)
        centred = self._replace(centre=(g, c), changes=(jnp.zeros_like(g), jnp.zeros_like(c)))
        return select(k == 0, centred, around)._replace(probes=self.probes + 1)

    @property
    def has_round(self) -> Array:
        return (self._sample == 0) & (self.probes > 0)

    def judged(self, state: QNState, known: Metric, rows: Rows) -> tuple["Survey", Metric, Array]:
        """After a round: the next one, the metric of this one, and whether that will do."""
        curvature, first = divide(self.changes[0], self._lengths(state)), ~jnp.any(known.units > 0)
        g, felt, least = jnp.abs(_finite(state.point.g)), curvature > 0, state.setup.eps ** (1 / 3)
        curvature = jnp.maximum(curvature, least * g / _sizes(state))
        # Variables with no curvature get that of the others, or of f's slope, at their own size.
        sizes = _guessed_sizes(jnp.abs(state.point.x), g)
        height = _geometric_mean(curvature * sizes * sizes, felt)
        height = jnp.maximum(height, least * jnp.mean(g * sizes))
        guess = jnp.where(first, sizes / jnp.sqrt(jnp.where(height > 0, height, 1)), known.units)
        units = jnp.where(felt, divide(1.0, jnp.sqrt(curvature)), guess)

        rounds, error = self.probes // _PROBES, 2 * jnp.log(units / self.units)
        balanced = is_balanced(jnp.mean(error**2), max_norm(error), units.size)
        finished = (balanced & ~(first & (rounds == 1))) | (rounds >= ROUNDS)
        slopes, reach = self.changes[1] / self.length, _reach(state, self.units)
        distance = jnp.minimum(jnp.abs(rows.c - rows.lower), jnp.abs(rows.c - rows.upper))
        # At x = 0, the slope of ‖x‖² = 1 says nothing of what it will be.
        flat = jnp.where(
            slopes > 0, jnp.minimum(divide(2 * self.bends, self.changes[1]) ** 2, 1), 1
        )
        later = jnp.minimum(
            flat * _finite(distance) / reach, jnp.where(first, jnp.inf, known.scales)
        )
        scales = jnp.maximum(slopes, later)
        scales = jnp.where(scales > 0, scales, known.scales)
        metric = Metric(self.units, slopes, scales, reach, felt)
        return self._aimed(state, units, _length(state, units, felt)), metric, finished

    @property
    def _sample(self) -> Array:
        return self.probes % _PROBES

    def _aimed(self, state: QNState, units: Array, length: Array) -> "Survey":
        return self._replace(units=units, length=jnp.minimum(length, state.max_alpha(4 * units)))

    def _lengths(self, state: QNState) -> Array:
        box, lengths = state.feasible, self.length * self.units
        return (
            jnp.minimum(lengths, (box.upper - box.lower) / 4) if isinstance(box, Box) else lengths
        )


def _length(state: QNState, units: Array, felt: Array) -> Array:
    """A small share of x, or of the step that the gradient asks for, clear of their rounding."""
    (x, _, g, _), eps = state.point, state.setup.eps
    force, reach = two_norm(_finite(g) * units) / x.size**0.5, _reach(state, units)
    rounding = _CLEARANCE * eps * (max_norm(jnp.where(felt, divide(x, units), 0)) + reach + force)
    return jnp.maximum(eps**0.25 * jnp.where(force > 0, jnp.minimum(force, reach), reach), rounding)


def _guessed_sizes(x: Array, g: Array) -> Array:
    """The middle one of the mean of |x|, of |x|, and of what gives each variable one share of f."""
    mean = jnp.where(jnp.any(x > 0), jnp.mean(x), 1)
    both = (x > 0) & (g > 0)
    share = jnp.where(jnp.any(both), _geometric_mean(x * g, both), mean * _geometric_mean(g, g > 0))
    alike = jnp.where(g > 0, divide(share, g), mean)
    own = jnp.where(x > 0, x, 10 * alike.clip(max=mean))
    return jnp.clip(mean, jnp.minimum(own, alike), jnp.maximum(own, alike))


def _sizes(state: QNState) -> Array:
    return jnp.abs(state.point.x) + state.progress.typical


def _reach(state: QNState, units: Array) -> Array:
    """Variables at 0 say nothing of it, unless all are."""
    moved = state.point.x != 0
    return _geometric_mean(divide(_sizes(state), units), (units > 0) & (moved | ~jnp.any(moved)))


def _geometric_mean(v: Array, counted: Array) -> Array:
    """0 if none is counted."""
    mean = divide(jnp.sum(jnp.log(jnp.where(counted, v, 1))), jnp.sum(counted.astype(v.dtype)))
    return jnp.where(jnp.any(counted), jnp.exp(mean), 0)


def _finite(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)

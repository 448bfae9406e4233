"""One probe, and the search for a length at which it shows the curvature."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import barrier, divide
from jaxqn._core.reduction import sums

# A gain of up to this many roundings of f is not worth having.
_ROUNDINGS = 16.0

# A probe is this many times as long as anything that rounding can do.
_CLEARANCE = 30.0

# Past a smooth minimum the slope keeps growing. Past a kink it never reaches this multiple.
_OVERSHOOT = 16.0

# A gradient from an adaptive integrator agrees with f to about this many digits, and no more.
_CONSISTENCY = 1e-8

# Enough to correct a guess at the units by twenty orders of magnitude in float32.
_TRIES = 8


class Site(NamedTuple):
    """The point whose curvature is wanted."""

    x: Array
    f: Array
    g: Array
    bounds: tuple[Array, Array] | None
    typical: Array  # the size that stands in for a component of x near zero
    zero: Array  # rounding is taken to act on components of at least this size
    precisions: Array | float  # the rounding unit of each variable
    noise: Array  # in f, if it has been measured
    second_look: Array  # the last check was made here too, and led nowhere
    eps: float

    # Computed where used, so that XLA need not store them.
    @property
    def size(self) -> Array:
        """A guess at each variable's unit, which only a first probe relies on."""
        return jnp.abs(self.x) + self.typical

    @property
    def resolution(self) -> Array:
        """The least change of each variable that counts."""
        return self.precisions * (jnp.abs(self.x) + self.zero)

    @property
    def room(self) -> tuple[Array, Array] | None:
        """The distances to the lower and the upper bounds."""
        return self.bounds and (self.x - self.bounds[0], self.bounds[1] - self.x)

    @property
    def first_length(self) -> float:
        """A relative step that usually stands clear of rounding, and is still local."""
        return self.eps**0.4

    @property
    def shortest(self) -> Array:
        """The least probe of each variable. One in half precision cannot afford the clearance."""
        return jnp.minimum(_CLEARANCE * self.resolution, 2 * self.resolution + self.size / 100)

    def escape(self, probe: "Probe", x_rounding: Array) -> Array:
        """A step along a probe of negative curvature, downhill, that should gain two tolerances."""
        far = 2 * jnp.sqrt(divide(self.tolerance(x_rounding), jnp.abs(probe.sy)))
        return jnp.where(probe.sg > 0, -1, 1) * jnp.maximum(far, 1) * probe.s

    def tolerance(self, x_rounding: Array) -> Array:
        """The gain that rounding explains, if rounding x costs f `x_rounding`."""
        return _ROUNDINGS * (self.eps * jnp.abs(self.f) + x_rounding) + 2 * self.noise

    def lenient(self, x_rounding: Array) -> Array:
        """The gain that may be left where searches have failed to collect it."""
        return jnp.maximum(self.tolerance(4 * x_rounding), _CONSISTENCY * jnp.abs(self.f))


class Probe(NamedTuple):
    """A step s from x, with the change y of the gradient and the `change` of f."""

    x: Array
    x_next: Array
    g: Array
    g_next: Array
    change: Array
    sy: Array
    sg: Array

    @classmethod
    def of(cls, x: Array, x_next: Array, g: Array, g_next: Array, change: Array) -> "Probe":
        s = x_next - x
        return cls(x, x_next, g, g_next, change, *sums(s * (g_next - g), s * g))

    @property
    def s(self) -> Array:
        return self.x_next - self.x

    @property
    def y(self) -> Array:
        return self.g_next - self.g

    @property
    def misfit(self) -> Array:
        """How much of the change of f a quadratic does not explain."""
        return self.change - self.sg - self.sy / 2


class Reading(NamedTuple):
    """What a probe shows of the direction that a model is measuring. Each is an amount of f."""

    curvature: Array  # sᵀAs, for the Hessian A
    slope: Array  # sᵀg
    uncoupled: Array  # what sᵀAs would be if the variables' moves did not cancel
    x_rounding: Array
    impure: Array | bool = False  # the probe lay mostly in directions already measured
    shortest: Array | bool = False  # no shorter one would stand clear of the rounding of x


class Verdict(NamedTuple):
    settled: Array  # this direction needs no further probe
    flat: Array  # f ignores it, or nothing could be learnt
    lost: Array  # f was not finite at any length
    doubtful: Array  # it settled with no length at which f looked quadratic
    curvature: Array  # its magnitude, and at least what can be resolved
    negative: Array
    factor: Array  # on the step of the next try


class Calibration(NamedTuple):
    """Lengths known to be too short and too long, as multiples of the pending probe's."""

    short: Array
    long: Array
    tries: Array
    level: Array  # the last try ended with no slope and no change of f

    @classmethod
    def start(cls, like: Array) -> "Calibration":
        return cls(
            jnp.zeros_like(like), jnp.full_like(like, jnp.inf), jnp.int32(1), jnp.bool_(False)
        )

    def judge(self, site: Site, probe: Probe, reading: Reading) -> tuple["Calibration", Verdict]:
        """A probe must be long enough to beat rounding, and short enough that f is quadratic."""
        eps, rounding = site.eps, site.eps * jnp.abs(site.f)
        size, slope, energy = jnp.abs(reading.curvature), jnp.abs(reading.slope), jnp.abs(probe.sy)
        tolerance = site.tolerance(reading.x_rounding)
        finite, grown = jnp.isfinite(probe.misfit), self.short > 0
        slope_noise = jnp.sqrt(eps * rounding) * jnp.sqrt(reading.uncoupled)
        least = rounding + 4 * site.noise + _CLEARANCE * (slope_noise + 3 * reading.x_rounding)

        # Only a probe that overshoots the minimum by far may say that there is little to gain.
        twice_gain, limit = slope * divide(slope, size), 2 * site.lenient(reading.x_rounding)
        overshooting = _OVERSHOOT**2 * jnp.minimum(twice_gain, limit)
        enough = jnp.maximum(least, jnp.where(twice_gain <= limit, overshooting, 0))
        # A try that ends level has reached a plateau, or hit a minimum. A longer one tells which.
        level = grown & (jnp.abs(reading.slope + reading.curvature) <= slope / 8)
        level &= jnp.abs(probe.change) <= tolerance
        enough = jnp.where(level, jnp.maximum(enough, 2 * energy), enough)
        least, enough, overshooting = barrier((least, enough, overshooting))
        quadratic = jnp.abs(probe.misfit) <= energy / 50 + 4 * rounding + site.noise
        plenty = 64 * jnp.maximum(enough, jnp.where(grown, overshooting, 0))
        too_long = ~finite | ~(quadratic | (energy <= plenty) | reading.shortest)
        too_short = ~too_long & (size < enough)

        # Along a flat direction both slope and curvature are rounding, or a plateau begins.
        weak = eps * reading.uncoupled
        unresolved = (size <= weak) & (
            slope <= 2 * jnp.sqrt(weak) * jnp.sqrt(rounding + reading.x_rounding)
        )
        flat = finite & (unresolved | (level & self.level))
        clear = (finite & unresolved) | ~(too_long | too_short | reading.impure)
        settled = flat | clear | (self.tries >= _TRIES)
        too_long, too_short, settled, flat = barrier((too_long, too_short, settled, flat))

        # Aim at a few times enough, as a quadratic would scale; once bracketed, bisect.
        short = jnp.where(too_short & jnp.logical_not(reading.impure), 1, self.short)
        long = jnp.where(too_long, 1, self.long)
        boldest = eps**-0.4
        aimed = jnp.sqrt(jnp.clip(8 * enough / energy, boldest**-2, boldest**2))
        aimed = jnp.where(finite, jnp.where(energy > 0, aimed, boldest), 1 / boldest)
        factor = jnp.where((short > 0) & (long < jnp.inf), jnp.sqrt(short * long), aimed)
        factor = barrier(jnp.where(too_long | (too_short & (energy < enough)), factor, 1))
        again = Calibration(
            jnp.where(settled, 0, short / factor),
            jnp.where(settled, jnp.inf, long / factor),
            jnp.where(settled, 1, self.tries + 1),
            level & ~settled,
        )
        # Past the edge of the domain, the other side may do.
        factor = jnp.where(finite, factor, -factor)
        negative = finite & ~flat & (jnp.maximum(reading.curvature, probe.sy) < -least)
        doubtful = settled & ~unresolved & (flat | ~clear)
        flat, lost, size = flat | ~finite, settled & ~finite, jnp.maximum(size, least)
        return again, Verdict(settled, flat, lost, doubtful, size, negative, factor)

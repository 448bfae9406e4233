"""The search for a length at which a probe shows the curvature."""

from typing import NamedTuple

from jax import Array

from jaxqn._check.probe import CLEARANCE, Base, Probe
from jaxqn._core.arithmetic import barrier, divide
from jaxqn._core.engine import xp

# Past a smooth minimum the slope keeps growing. Past a kink it never reaches this multiple.
_OVERSHOOT = 16.0

# The roundings that a sum of some thousand terms can lose.
_LONG_SUM = 100.0

# Enough to correct a guess at the units by twenty orders of magnitude in float32.
_TRIES = 8


class Reading(NamedTuple):
    """What a probe shows of the direction that a model is measuring. Each is an amount of f."""

    curvature: Array  # sᵀAs, for the Hessian A
    slope: Array  # sᵀg
    uncoupled: Array  # what sᵀAs would be if the variables' moves did not cancel
    x_rounding: Array
    impure: Array | bool = False  # the probe lay mostly in directions already measured
    shortest: Array | bool = False  # a shorter one would be lost in the rounding of x


class Assessment(NamedTuple):
    settled: Array  # this direction needs no further probe
    flat: Array  # f ignores it, or nothing could be learnt
    lost: Array  # f was not finite at any length, or has a pole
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
        return cls(xp.zeros_like(like), xp.full_like(like, xp.inf), xp.int32(1), xp.bool_(False))

    def judge(self, base: Base, probe: Probe, reading: Reading) -> tuple["Calibration", Assessment]:
        """A probe must be long enough to beat rounding, and short enough that f is quadratic."""
        eps, rounding = base.eps, base.eps * base.magnitude
        size, slope, energy = xp.abs(reading.curvature), xp.abs(reading.slope), xp.abs(probe.sy)
        tolerance = base.tolerance(reading.x_rounding)
        finite, grown = xp.isfinite(probe.misfit), self.short > 0
        slope_noise = base.slope_noise * xp.sqrt(reading.uncoupled)
        least = rounding + 4 * base.noise + CLEARANCE * (slope_noise + 3 * reading.x_rounding)

        # Only a probe that overshoots the minimum by far may say that there is little to gain.
        twice_gain, limit = slope * divide(slope, size), 2 * base.lenient(reading.x_rounding)
        overshooting = _OVERSHOOT**2 * xp.minimum(twice_gain, limit)
        enough = xp.maximum(least, xp.where(twice_gain <= limit, overshooting, 0))
        # Zero slope and no change of f mean a plateau or a minimum. A longer probe tells which.
        level = grown & (xp.abs(reading.slope + reading.curvature) <= slope / 8)
        level &= xp.abs(probe.change) <= tolerance
        enough = xp.where(level, xp.maximum(enough, 2 * energy), enough)
        least, enough, overshooting = barrier((least, enough, overshooting))
        quadratic = xp.abs(probe.misfit) <= energy / 50 + 4 * rounding + base.noise
        plenty = 64 * xp.maximum(enough, xp.where(grown, overshooting, 0))
        too_long = ~finite | ~(quadratic | (energy <= plenty) | reading.shortest)
        too_short = ~too_long & (size < enough)

        # Along a flat direction both slope and curvature are rounding, or a plateau begins.
        # Rounding x adds as much to the slope at any length, so a longer probe sees past that.
        weak = eps * reading.uncoupled
        unresolved = (size <= weak) & (
            slope <= 2 * xp.sqrt(weak) * xp.sqrt(rounding + eps * reading.x_rounding)
        )
        # A gradient that is a long sum rounds by more. Then f does not follow its slope.
        unfounded = (slope <= _LONG_SUM * xp.sqrt(weak) * xp.sqrt(rounding)) & (size <= weak)
        # Only a slope above f's own noise can show that: ‖r‖ times the rounding of r, for squares.
        noise = tolerance + xp.sqrt(xp.abs(base.f)) * xp.sqrt(reading.x_rounding)
        unfounded &= (slope > 2 * (noise + size)) & (probe.misfit / reading.slope < -0.75)
        unresolved |= unfounded
        flat = finite & (unresolved | (level & self.level))
        clear = (finite & unresolved) | ~(too_long | too_short | reading.impure)
        settled = flat | clear | (self.tries >= _TRIES)
        too_long, too_short, settled, flat = barrier((too_long, too_short, settled, flat))

        # Aim at |sᵀy| = 8·enough, as if f were quadratic; once bracketed, bisect.
        short = xp.where(too_short & xp.logical_not(reading.impure), 1, self.short)
        long = xp.where(too_long, 1, self.long)
        boldest = eps**-0.4
        aimed = xp.sqrt(xp.clip(8 * enough / energy, boldest**-2, boldest**2))
        aimed = xp.where(finite, xp.where(energy > 0, aimed, boldest), 1 / boldest)
        factor = xp.where((short > 0) & (long < xp.inf), xp.sqrt(short * long), aimed)
        factor = barrier(xp.where(too_long | (too_short & (energy < enough)), factor, 1))
        again = Calibration(
            xp.where(settled, 0, short / factor),
            xp.where(settled, xp.inf, long / factor),
            xp.where(settled, 1, self.tries + 1),
            level & ~settled,
        )
        # If f was not finite, try the opposite direction.
        factor = xp.where(finite, factor, -factor)
        negative = finite & ~flat & (xp.maximum(reading.curvature, probe.sy) < -least)
        doubtful = settled & ~unresolved & (flat | ~clear)
        # f falls ever more steeply towards x, as it does towards a pole: x is no minimum.
        pole = settled & (probe.sg > 16 * rounding) & (probe.sy < -probe.sg / 2)
        lost = pole | (settled & ~finite)
        flat, size = flat | lost | ~finite, xp.maximum(size, least)
        return again, Assessment(settled, flat, lost, doubtful, size, negative, factor)

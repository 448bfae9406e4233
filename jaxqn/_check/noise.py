"""Measuring the noise in f, from probes so short that f is quadratic over them but for rounding."""

from typing import NamedTuple

from jax import Array

from jaxqn._check.probe import Probe
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.engine import xp

_PROBES = 4

# They lie this many rounding units apart: enough to change how f rounds, and nothing else.
_SPACING = 16.0


class NoiseMeter(NamedTuple):
    """Probes on one ray, and the jumps in misfit from each to the next."""

    remaining: Array
    misfit: Array  # of the last probe
    largest: Array  # which may be a true jump of f
    second_largest: Array

    @classmethod
    def start(cls, like: Array) -> "NoiseMeter":
        zero = xp.zeros_like(like)
        return cls(xp.int32(_PROBES), zero, zero, zero)

    @property
    def running(self) -> Array:
        return self.remaining > 0

    @property
    def noise(self) -> Array:
        """About two and a half standard deviations."""
        return 2 * self.second_largest

    def probe(self, resolution: Array) -> Array:
        distance = (_PROBES + 1 - self.remaining).astype(resolution.dtype) * _SPACING
        return distance * resolution * arbitrary(resolution, 0)

    def observe(self, probe: Probe) -> "NoiseMeter":
        misfit = xp.where(xp.isfinite(probe.misfit), probe.misfit, self.misfit)
        # Any f whose slope is monotone along the probe has a misfit of up to |sᵀy|/2, as at a pole.
        jump = xp.fmax(xp.abs(misfit - self.misfit) - xp.abs(probe.sy) / 2, 0)
        second_largest = xp.clip(jump, self.second_largest, self.largest)
        return NoiseMeter(
            self.remaining - 1, misfit, xp.maximum(jump, self.largest), second_largest
        )

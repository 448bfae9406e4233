"""The Newton step of a large problem, in three vectors and a bounded number of probes.

Random probes first scale the Hessian A so that its rows have one size (Ruiz's equilibration).
Conjugate gradients then solve Az = −g in those units. They start from a small random z, so that
they meet negative curvature even where g is zero.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arbitrary import random_signs
from jaxqn._core.arithmetic import divide, dot, max_norm, select, two_norm
from jaxqn._curvature.probe import Calibration, Probe, Reading, Site, Verdict

# Each round of probes halves the orders of magnitude by which the scales are wrong.
_ROUNDS, _SAMPLES = 8, 4

# By chance alone, the logarithm of a row's size from four samples is off by about 0.45.
_CHANCE = 0.6

# With 30, a valley between two of 200 variables is often missed. See `benchmarks.disguised`.
_ITERATIONS = 200

# The share of the tolerance to which the scaled ‖r‖² must fall. A gain G along a scaled curvature
# λ shows in it as 2λG, and float32 resolves λ down to about this.
_WEAKEST = 1e-7


class MatrixFreeModel(NamedTuple):
    stiffness: Array  # √Aᵢᵢ, roughly
    residual: Array  # −g − Az; while scaling, the rows' sizes as sampled so far
    step: Array  # z
    gain: Array
    negative: Array
    finished: Array
    scaling: Array
    probes: Array  # so far in this stage
    length: Array  # of the last scaling probe, in scaled variables
    rounding: Array  # what rounding x costs f
    calibration: Calibration

    @classmethod
    def blank(cls, x: Array) -> "MatrixFreeModel":
        zeros, zero, no = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.bool_(False)
        calibration = Calibration.start(zero)
        return cls(zeros, zeros, zeros, zero, no, no, ~no, jnp.int32(0), zero, zero, calibration)

    def x_rounding(self, site: Site) -> Array:
        return self.rounding

    def proposal(self, passed: Array) -> Array:
        return jnp.where((self.gain > 0) | self.negative, self.step, 0)

    def factor(self, scales: Array) -> None:
        return None

    def advance(self, site: Site, probe: Probe, fresh: Array) -> tuple["MatrixFreeModel", Array]:
        """The model after this probe, or a `fresh` one, and the next probe."""
        slope = jnp.where(self.scaling, 0, -dot(self.residual, probe.s))
        uncoupled = jnp.where(self.scaling, 0, jnp.sum((self.stiffness * probe.s) ** 2))
        reading = Reading(probe.sy, slope, uncoupled, self.rounding)
        calibration, verdict = self.calibration.judge(site, probe, reading)
        model = self._replace(calibration=calibration)

        def begin() -> tuple[MatrixFreeModel, Array]:
            length = jnp.full_like(site.f, site.first_length)
            alike = jnp.ones_like(site.x) / jnp.mean(site.size)
            model = self.blank(site.x)._replace(stiffness=alike, length=length)
            return model, model._random_probe(site)

        def leave() -> tuple[MatrixFreeModel, Array]:
            tolerance, yes = site.tolerance(self.rounding), jnp.bool_(True)
            unseen = jnp.full_like(self.gain, jnp.inf)  # so that only a second look can pass
            step = jnp.where(self.gain > tolerance, self.step, site.escape(probe, self.rounding))
            return model._replace(step=step, gain=unseen, negative=yes, finished=yes), probe.s

        stages = (
            begin,
            lambda: (model, verdict.factor * probe.s),
            leave,
            lambda: model._scale(site, probe),
            lambda: model._solve(site, probe, verdict, slope),
        )
        saddle = verdict.negative & ~site.second_look
        stage = jnp.select([fresh, ~verdict.settled, saddle, self.scaling], range(4), 4)
        return lax.switch(stage, stages)

    def _random_probe(self, site: Site) -> Array:
        s = jnp.maximum(self.length / self.stiffness, site.shortest)
        signs = random_signs(s, self.probes)
        if site.room:
            below, above = site.room
            signs = jnp.where(jnp.minimum(below, above) < s, jnp.sign(above - below), signs)
            pressed = jnp.where(site.g > 0, below, above) == 0
            signs = jnp.where(pressed & (site.g != 0), 0, signs)
        return signs * s

    def _scale(self, site: Site, probe: Probe) -> tuple["MatrixFreeModel", Array]:
        y = jnp.where(jnp.isfinite(probe.y), probe.y, 0)
        scaled = self.stiffness * probe.s
        sample = jnp.abs(divide(y / self.stiffness, scaled))
        rows = jnp.hypot(self.residual, sample / math.sqrt(_SAMPLES))
        mean = divide(dot(rows, scaled**2), dot(scaled, scaled))
        # A gradient that did not change may be too weak to have felt the probe.
        unfelt = jnp.where((site.g == 0) | (scaled == 0), 1, 1e-4)
        ratio = jnp.where(rows > 0, divide(rows, mean), unfelt)
        unit = jnp.sqrt(jnp.where(mean > 0, mean, 1))
        stiffness = self.stiffness * unit * jnp.sqrt(ratio)
        length = jnp.sqrt(jnp.mean(scaled**2))

        error = jnp.log(ratio)
        balanced = (jnp.std(error) <= _CHANCE) & (max_norm(error) <= math.log(10 * y.size**0.25))
        rounding = jnp.sum(jnp.where(rows > 0, stiffness * site.resolution, 0) ** 2)
        rounding += site.eps**2 * jnp.abs(probe.sy)  # at x = 0 and f = 0 nothing else sets a scale
        sampled = self._replace(residual=rows, length=length)
        rescaled = self._replace(
            stiffness=stiffness, residual=jnp.zeros_like(y), length=unit * length, rounding=rounding
        )
        probes = self.probes + 1
        round_ended = probes % _SAMPLES == 0
        model = select(round_ended, rescaled, sampled)._replace(probes=probes)

        def start_solving() -> tuple[MatrixFreeModel, Array]:
            share = jnp.sqrt(divide(site.tolerance(rounding), jnp.sum((stiffness * probe.s) ** 2)))
            solving = model._replace(scaling=jnp.bool_(False), probes=jnp.int32(0))
            z = jnp.where(rows > 0, share * probe.s, 0)
            return solving._moved(site, z, -site.g - share * y, probe.s, 0 * y)

        done = round_ended & (balanced | (probes >= _SAMPLES * _ROUNDS))
        return lax.cond(done, start_solving, lambda: (model, model._random_probe(site)))

    def _solve(
        self, site: Site, probe: Probe, verdict: Verdict, slope: Array
    ) -> tuple["MatrixFreeModel", Array]:
        alpha = jnp.where(verdict.flat, 0, divide(-slope, verdict.curvature))
        y = jnp.where(verdict.flat, 0, probe.y)
        model = self._replace(finished=verdict.flat, probes=self.probes + 1)
        z, r = self.step + alpha * probe.s, self.residual - alpha * y
        model, s = model._moved(site, z, r, probe.s, divide(y, verdict.curvature))
        return model._replace(gain=jnp.where(verdict.lost, jnp.inf, model.gain)), s

    def _moved(
        self, site: Site, z: Array, r: Array, s: Array, dual: Array
    ) -> tuple["MatrixFreeModel", Array]:
        """The model at z, and a probe that is conjugate to s. `dual` is As / sᵀAs."""
        free: Array | bool = True
        if site.room:  # a variable whose probes a bound would cut is moved on its own
            free = jnp.minimum(*site.room) * self.stiffness > self.length
        u = jnp.where(free, r / self.stiffness, 0)
        p = u / self.stiffness
        p = p - dot(p, dual) * jnp.where(free, s, 0)
        length = jnp.where(
            self.probes == 0, math.sqrt(z.size) * self.length, two_norm(self.stiffness * s)
        )
        small = dot(u, u) <= self._small_residual(site, self.gain)
        finished = self.finished | small | (self.probes >= _ITERATIONS)
        descent = -dot(site.g, z)
        gain = jnp.minimum(descent, (descent + dot(r, z)) / 2)
        if site.room:
            below, above = site.room
            alone = jnp.clip(z + r / self.stiffness / self.stiffness, -below, above) - z
            alone = jnp.where(finished & ~free, alone, 0)
            z, gain = z + alone, gain + dot(r, alone) / 2
        model = self._replace(step=z, residual=r, gain=gain, finished=finished)
        return model, p * divide(length, two_norm(self.stiffness * p))

    def _small_residual(self, site: Site, gain: Array) -> Array:
        """A scaled ‖r‖² so small that even a very weak direction cannot hide a gain in it."""
        weakest = min(_WEAKEST, site.eps**0.5 / 10)
        return weakest * jnp.maximum(site.tolerance(self.rounding), gain)

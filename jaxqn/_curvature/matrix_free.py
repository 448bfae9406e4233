"""The Newton step of a large problem, in three vectors and a bounded number of probes.

Random probes first scale the Hessian A so that its rows have one size (Ruiz's equilibration).
Conjugate gradients then solve Az = −g in those units. They start from a small random z, so that
they meet negative curvature even where g is zero.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import divide, dot, max_norm, select, two_norm
from jaxqn._core.arbitrary import random_signs
from jaxqn._curvature.probe import CLEARANCE, Calibration, Probe, Reading, Site, Verdict

# Each round of two probes halves the orders of magnitude by which the scales are wrong.
_ROUNDS = 8

# Two samples of a row's size differ from it this much by chance, so no less is corrected.
_CHANCE = 4.0

# Conjugate gradients get at least and at most this many iterations. In between they get a third
# of the run's evaluations, which grow with the condition number as theirs do.
_ITERATIONS = (30, 200)


class MatrixFreeModel(NamedTuple):
    stiffness: Array  # √Aᵢᵢ, roughly
    residual: Array  # −g − Az; while scaling, the last sample of the rows' sizes
    step: Array  # z
    gain: Array
    negative: Array
    finished: Array
    scaling: Array
    count: Array  # of the probes of this stage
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
            model = self.blank(site.x)._replace(stiffness=1 / site.size, length=length)
            return model, model._random_probe(site)

        def leave() -> tuple[MatrixFreeModel, Array]:
            far = 2 * jnp.sqrt(divide(site.tolerance(self.rounding), verdict.curvature))
            escape = jnp.where(probe.sg > 0, -1, 1) * jnp.maximum(far, 1) * probe.s
            yes = jnp.bool_(True)
            return model._replace(step=self.step + escape, negative=yes, finished=yes), probe.s

        stages = (
            begin,
            lambda: (model, verdict.factor * probe.s),
            leave,
            lambda: model._scale(site, probe),
            lambda: model._solve(site, probe, verdict, slope),
        )
        stage = jnp.select([fresh, ~verdict.settled, verdict.negative, self.scaling], range(4), 4)
        return lax.switch(stage, stages)

    def _random_probe(self, site: Site) -> Array:
        s = jnp.maximum(self.length / self.stiffness, CLEARANCE * site.resolution)
        signs = random_signs(s, self.count)
        if site.room:
            below, above = site.room
            signs = jnp.where(jnp.minimum(below, above) < s, jnp.sign(above - below), signs)
            signs = jnp.where(
                ((below == 0) & (site.g > 0)) | ((above == 0) & (site.g < 0)), 0, signs
            )
        return signs * s

    def _scale(self, site: Site, probe: Probe) -> tuple["MatrixFreeModel", Array]:
        y = jnp.where(jnp.isfinite(probe.y), probe.y, 0)
        scaled = self.stiffness * probe.s
        sample = jnp.abs(divide(y / self.stiffness, scaled))
        rows = jnp.maximum(sample, self.residual)
        mean = divide(dot(rows, scaled**2), dot(scaled, scaled))
        # A gradient that did not change may be too weak to have felt the probe.
        unfelt = jnp.where((site.g == 0) | (scaled == 0), 1, 1e-4)
        ratio = jnp.where(rows > 0, divide(rows, mean), unfelt)
        correction = ratio / jnp.clip(ratio, 1 / _CHANCE, _CHANCE)
        unit = jnp.sqrt(jnp.where(mean > 0, mean, 1))
        stiffness = self.stiffness * unit * jnp.sqrt(correction)
        length = unit * jnp.sqrt(jnp.mean(scaled**2))

        count, second = self.count + 1, self.count % 2 == 1
        # The more rows, the further the least of them falls by chance.
        balanced = max_norm(jnp.log(correction)) <= math.log(10 + math.sqrt(site.x.size))
        rounding = jnp.sum(jnp.where(rows > 0, stiffness * site.resolution, 0) ** 2)
        sampled = self._replace(residual=sample, length=length / unit)
        rescaled = self._replace(
            stiffness=stiffness, residual=jnp.zeros_like(y), length=length, rounding=rounding
        )
        model = select(second, rescaled, sampled)._replace(count=count)

        def start_solving() -> tuple[MatrixFreeModel, Array]:
            energy = 100 * site.x.size * model._small_residual(site, model.gain)
            share = jnp.sqrt(divide(energy, jnp.sum((stiffness * probe.s) ** 2)))
            solving = model._replace(scaling=jnp.bool_(False), count=jnp.int32(0))
            return solving._moved(site, share * probe.s, -site.g - share * y, probe.s, 0 * y)

        done = second & (balanced | (count >= 2 * _ROUNDS))
        return lax.cond(done, start_solving, lambda: (model, model._random_probe(site)))

    def _solve(
        self, site: Site, probe: Probe, verdict: Verdict, slope: Array
    ) -> tuple["MatrixFreeModel", Array]:
        alpha = jnp.where(verdict.flat, 0, divide(-slope, verdict.curvature))
        y = jnp.where(verdict.flat, 0, probe.y)
        model = self._replace(finished=verdict.flat, count=self.count + 1)
        z, r = self.step + alpha * probe.s, self.residual - alpha * y
        return model._moved(site, z, r, probe.s, divide(y, verdict.curvature))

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
            self.count == 0, math.sqrt(z.size) * self.length, two_norm(self.stiffness * s)
        )
        small = dot(u, u) <= self._small_residual(site, self.gain)
        finished = self.finished | small | (self.count >= jnp.clip(site.spent // 3, *_ITERATIONS))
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
        weakest = min(site.eps**0.5 / 10, 0.01 / site.x.size)
        return weakest * jnp.maximum(site.tolerance(self.rounding), gain / 100)

"""The Newton step of a large problem, in three vectors and a bounded number of probes.

Random probes first scale the Hessian A so that its rows have one size (Ruiz's equilibration).
Conjugate gradients then solve Az = −g in those units. They start from a small random z, so that
they meet negative curvature even where g is zero.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, sqrt
from jaxqn._core.equilibration import ROUNDS, SAMPLES, is_balanced, with_sample
from jaxqn._core.reduction import sums, sums_and_max_norms
from jaxqn._core.sharding import on_mesh
from jaxqn._curvature.probe import Calibration, Probe, Reading, Site, Verdict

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
        along = sums(-self.residual * probe.s, (self.stiffness * probe.s) ** 2)
        slope, uncoupled = (jnp.where(self.scaling, 0, total) for total in along)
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
            lambda: model._sample(site, probe),
            lambda: model._solve(site, probe, verdict, reading),
        )
        saddle = verdict.negative & ~site.second_look
        stage = jnp.where(saddle, 2, jnp.where(self.scaling, 3, 4))
        stage = jnp.where(fresh, 0, jnp.where(verdict.settled, stage, 1))
        return lax.switch(stage, [lambda run=run: on_mesh(run()) for run in stages])

    def _random_probe(self, site: Site) -> Array:
        s = jnp.maximum(self.length / self.stiffness, site.shortest)
        signs = arbitrary(s, self.probes)
        if site.room:
            below, above = site.room
            signs = jnp.where(
                jnp.minimum(below, above) < s, jnp.sign(above - below) * abs(signs), signs
            )
            pressed = jnp.where(site.g > 0, below, above) == 0
            signs = jnp.where(pressed & (site.g != 0), 0, signs)
        return signs * s

    def _sample(self, site: Site, probe: Probe) -> tuple["MatrixFreeModel", Array]:
        scaled = self.stiffness * probe.s
        sample = divide(_finite(probe.y) / self.stiffness, scaled)
        rows = with_sample(self.residual, sample, self.probes)
        weighted, square = sums(rows * scaled**2, scaled**2)
        length, probes = sqrt(square / rows.size), self.probes + 1
        model = self._replace(residual=rows, length=length, probes=probes)
        model, balanced = lax.cond(
            probes % SAMPLES == 0,
            lambda: model._rescaled(site, probe, mean=divide(weighted, square)),
            lambda: (model, on_mesh(jnp.bool_(False))),
        )
        return lax.cond(
            balanced | (probes >= SAMPLES * ROUNDS),
            lambda: model._start_solving(site, probe),
            lambda: (model, model._random_probe(site)),
        )

    def _rescaled(self, site: Site, probe: Probe, mean: Array) -> tuple["MatrixFreeModel", Array]:
        """The model after a round of samples, and whether its rows were alike already."""
        rows, n = self.residual, self.residual.size
        # A gradient that did not change may be too weak to have felt the probe.
        unfelt = jnp.where((site.g == 0) | (probe.s == 0), 1, 1e-4)
        ratio = jnp.where(rows > 0, divide(rows, mean), unfelt)
        unit = jnp.sqrt(jnp.where(mean > 0, mean, 1))
        stiffness, error = self.stiffness * unit * jnp.sqrt(ratio), jnp.log(ratio)
        blur = stiffness * site.resolution + site.eps * jnp.abs(site.g) / stiffness
        (bias, square, rounding), (worst,) = sums_and_max_norms(
            (error / n, error**2 / n, jnp.where(rows > 0, blur, 0) ** 2), (error,)
        )
        balanced = is_balanced(square - bias**2, worst, n)
        # Where x, f and g are all 0, only the probe sets a scale. It may be far too long for one.
        scaled = site.eps * (site.eps * jnp.abs(site.f) + rounding) > jnp.finfo(rows.dtype).tiny
        rounding += jnp.where(scaled, 0, site.eps**2 * jnp.abs(probe.sy))
        model = self._replace(stiffness=stiffness, length=unit * self.length, rounding=rounding)
        return model, balanced

    def _start_solving(self, site: Site, probe: Probe) -> tuple["MatrixFreeModel", Array]:
        """The last random probe, cut to the size of the tolerance, is the first z."""
        (square,) = sums((self.stiffness * probe.s) ** 2)
        share = jnp.sqrt(divide(site.tolerance(self.rounding), square))
        model = self._replace(
            step=jnp.where(self.residual > 0, share * probe.s, 0),
            residual=-site.g - share * _finite(probe.y),
            scaling=jnp.bool_(False),
            probes=jnp.int32(0),
        )
        return model._go_on(site, probe, 0 * square, math.sqrt(site.x.size) * self.length)

    def _solve(
        self, site: Site, probe: Probe, verdict: Verdict, reading: Reading
    ) -> tuple["MatrixFreeModel", Array]:
        inverse = jnp.where(verdict.flat, 0, divide(1.0, verdict.curvature))
        alpha = -reading.slope * inverse
        model, s = self._replace(
            step=self.step + alpha * probe.s,
            residual=self.residual - alpha * _finite(probe.y),
            finished=verdict.flat,
            probes=self.probes + 1,
        )._go_on(site, probe, inverse, sqrt(reading.uncoupled))
        return model._replace(gain=jnp.where(verdict.lost, jnp.inf, model.gain)), s

    def _go_on(
        self, site: Site, last: Probe, inverse: Array, length: Array
    ) -> tuple["MatrixFreeModel", Array]:
        """The gain so far, and a probe of this scaled length, conjugate to the last.

        `inverse` is 1 / sᵀAs for the last, or 0 to begin afresh.
        """
        z, r, free = self.step, self.residual, jnp.bool_(True)
        if site.room:  # a variable whose probes a bound would cut is moved on its own
            free = jnp.minimum(*site.room) * self.stiffness > self.length
        u, v = jnp.where(free, r / self.stiffness, 0), jnp.where(free, self.stiffness * last.s, 0)
        uu, uv, vv, uy, descent, rz = sums(
            u * u, u * v, v * v, u * _finite(last.y) / self.stiffness, -site.g * z, r * z
        )
        beta = -uy * inverse
        norm = sqrt(uu + beta * (2 * uv + beta * vv))
        small = uu <= self._small_residual(site, self.gain)
        finished = self.finished | small | (self.probes >= _ITERATIONS)
        gain = jnp.minimum(descent, (descent + rz) / 2)
        if site.room:
            below, above = site.room
            alone = jnp.clip(z + r / self.stiffness / self.stiffness, -below, above) - z
            alone = jnp.where(finished & ~free, alone, 0)
            z, gain = z + alone, gain + sums(r * alone)[0] / 2
        model = self._replace(step=z, gain=gain, finished=finished)
        return model, (u + beta * v) * divide(length, norm) / self.stiffness

    def _small_residual(self, site: Site, gain: Array) -> Array:
        """A scaled ‖r‖² so small that even a very weak direction cannot hide a gain in it."""
        weakest = min(_WEAKEST, site.eps**0.5 / 10)
        return weakest * jnp.maximum(site.tolerance(self.rounding), gain)


def _finite(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)

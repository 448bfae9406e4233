"""The Newton step of a large problem, in three vectors and a bounded number of probes.

Random probes first scale the Hessian A so that its rows have one size (Ruiz's equilibration).
Conjugate gradients then solve Az = −g in those units. They start from a small random z, so that
they meet negative curvature even where g is zero.
"""

import math
from typing import NamedTuple

from jax import Array

from jaxqn._check.calibration import Assessment, Calibration, Reading
from jaxqn._check.probe import Base, Probe
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, finite, sqrt
from jaxqn._core.control import branch, switch
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums, sums_and_max_norms
from jaxqn._linalg.equilibration import ROUNDS, SAMPLES, is_balanced, with_sample

# With 30, low curvature in two of 200 variables is often missed. See `benchmarks.audits.disguised`.
_ITERATIONS = 200

# A check that would pass goes on until it has resolved x to this share, in any dtype. Conjugate
# gradients with inexact products get a few times n for that. If they fail, so does the check.
_SEVEN_DIGITS, _PER_VARIABLE, _MOST_ITERATIONS = 1e-7, 4, 10_000

# The share of the tolerance to which the scaled ‖r‖² must fall. A gain G along a scaled curvature
# λ shows in it as 2λG, and float32 resolves λ down to about this.
_WEAKEST = 1e-7


class MatrixFreeModel(NamedTuple):
    root_diagonal: Array  # √Aᵢᵢ, roughly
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
    vouched: Array  # the stepper has solved for Newton's step by other means

    @classmethod
    def blank(cls, x: Array) -> "MatrixFreeModel":
        zeros, zero, no = xp.zeros_like(x), xp.zeros((), x.dtype), xp.bool_(False)
        rest = xp.int32(0), zero, zero, Calibration.start(zero), no
        return cls(zeros, zeros, zeros, zero, no, no, ~no, *rest)

    def x_rounding(self, base: Base) -> Array:
        return self.rounding

    def proposal(self, passed: Array) -> Array:
        return xp.where((self.gain > 0) | self.negative, self.step, 0)

    def factor(self, scales: Array) -> None:
        return None

    def advance(self, base: Base, probe: Probe, fresh: Array) -> tuple["MatrixFreeModel", Array]:
        """The model after this probe, or a `fresh` one, and the next probe."""
        along = sums(-self.residual * probe.s, (self.root_diagonal * probe.s) ** 2)
        slope, uncoupled = (xp.where(self.scaling, 0, total) for total in along)
        reading = Reading(probe.sy, slope, uncoupled, self.rounding)
        calibration, assessment = self.calibration.judge(base, probe, reading)
        model = self._replace(calibration=calibration)

        def begin() -> tuple[MatrixFreeModel, Array]:
            length = xp.full_like(base.f, base.first_length)
            alike = xp.ones_like(base.x) / xp.mean(base.size)
            model = self.blank(base.x)._replace(root_diagonal=alike, length=length)
            model = model._replace(vouched=self.vouched)
            return model, model._random_probe(base)

        def leave() -> tuple[MatrixFreeModel, Array]:
            tolerance, yes = base.tolerance(self.rounding), xp.bool_(True)
            unseen = xp.full_like(self.gain, xp.inf)  # so that only a repeated check can pass
            step = xp.where(
                self.gain > tolerance, self.step, base.escape(probe, self.rounding) * probe.s
            )
            return model._replace(step=step, gain=unseen, negative=yes, finished=yes), probe.s

        stages = (
            begin,
            lambda: (model, assessment.factor * probe.s),
            leave,
            lambda: model._sample(base, probe),
            lambda: model._solve(base, probe, assessment, reading),
        )
        saddle = assessment.negative & xp.logical_not(base.repeated)
        stage = xp.where(saddle, 2, xp.where(self.scaling, 3, 4))
        stage = xp.where(fresh, 0, xp.where(assessment.settled, stage, 1))
        return switch(stage, *stages)

    def _random_probe(self, base: Base) -> Array:
        s = xp.maximum(self.length / self.root_diagonal, base.shortest)
        signs = arbitrary(s, self.probes)
        if base.room:
            below, above = base.room
            signs = xp.where(
                xp.minimum(below, above) < s, xp.sign(above - below) * abs(signs), signs
            )
            pressed = xp.where(base.g > 0, below, above) == 0
            signs = xp.where(pressed & (base.g != 0), 0, signs)
        return signs * s

    def _sample(self, base: Base, probe: Probe) -> tuple["MatrixFreeModel", Array]:
        scaled = self.root_diagonal * probe.s
        sample = divide(finite(probe.y) / self.root_diagonal, scaled)
        rows = with_sample(self.residual, sample, self.probes)
        weighted, square = sums(rows * scaled**2, scaled**2)
        length, probes = sqrt(square / rows.size), self.probes + 1
        model = self._replace(residual=rows, length=length, probes=probes)
        model, balanced = branch(
            probes % SAMPLES == 0,
            lambda: model._rescaled(base, probe, mean=divide(weighted, square)),
            lambda: (model, xp.bool_(False)),
        )
        return branch(
            balanced | (probes >= SAMPLES * ROUNDS),
            lambda: model._start_solving(base, probe),
            lambda: (model, model._random_probe(base)),
        )

    def _rescaled(self, base: Base, probe: Probe, mean: Array) -> tuple["MatrixFreeModel", Array]:
        """The model after a round of samples, and whether its rows were alike already."""
        rows, n = self.residual, self.residual.size
        # An entry of g that did not change may have a curvature too small for this probe.
        unfelt = xp.where((base.g == 0) | (probe.s == 0), 1, 1e-4)
        ratio = xp.where(rows > 0, divide(rows, mean), unfelt)
        unit = xp.sqrt(xp.where(mean > 0, mean, 1))
        root_diagonal, error = self.root_diagonal * unit * xp.sqrt(ratio), xp.log(ratio)
        error_of_x = root_diagonal * base.resolution + base.eps * xp.abs(base.g) / root_diagonal
        (bias, square, rounding), (worst,) = sums_and_max_norms(
            (error / n, error**2 / n, xp.where(rows > 0, error_of_x, 0) ** 2), (error,)
        )
        balanced = is_balanced(square - bias**2, worst, n)
        # Where x, f and g are all 0, only the probe sets a scale. It may be far too long for one.
        scaled = base.eps * (base.eps * xp.abs(base.f) + rounding) > xp.finfo(rows.dtype).tiny
        rounding += xp.where(scaled, 0, base.eps**2 * xp.abs(probe.sy))
        model = self._replace(
            root_diagonal=root_diagonal, length=unit * self.length, rounding=rounding
        )
        return model, balanced

    def _start_solving(self, base: Base, probe: Probe) -> tuple["MatrixFreeModel", Array]:
        """The last random probe, cut to the size of the tolerance, is the first z."""
        (square,) = sums((self.root_diagonal * probe.s) ** 2)
        share = xp.sqrt(divide(base.tolerance(self.rounding), square))
        model = self._replace(
            step=xp.where(self.residual > 0, share * probe.s, 0),
            residual=-base.g - share * finite(probe.y),
            scaling=xp.bool_(False),
            probes=xp.int32(0),
        )
        return model._go_on(base, probe, 0 * square, math.sqrt(base.x.size) * self.length)

    def _solve(
        self, base: Base, probe: Probe, assessment: Assessment, reading: Reading
    ) -> tuple["MatrixFreeModel", Array]:
        inverse = xp.where(assessment.flat, 0, divide(1.0, assessment.curvature))
        alpha = -reading.slope * inverse
        model, s = self._replace(
            step=self.step + alpha * probe.s,
            residual=self.residual - alpha * finite(probe.y),
            finished=assessment.flat,
            probes=self.probes + 1,
        )._go_on(base, probe, inverse, sqrt(reading.uncoupled))
        return model._replace(gain=xp.where(assessment.lost, xp.inf, model.gain)), s

    def _go_on(
        self, base: Base, last: Probe, inverse: Array, length: Array
    ) -> tuple["MatrixFreeModel", Array]:
        """The gain so far, and a probe of this scaled length, conjugate to the last.

        `inverse` is 1 / sᵀAs for the last, or 0 to begin afresh.
        """
        z, r, free = self.step, self.residual, xp.bool_(True)
        if base.room:  # a variable whose probes a bound would cut is moved on its own
            free = xp.minimum(*base.room) * self.root_diagonal > self.length
        u = xp.where(free, r / self.root_diagonal, 0)
        v = xp.where(free, self.root_diagonal * last.s, 0)
        uu, uv, vv, uy, descent, rz = sums(
            u * u, u * v, v * v, u * finite(last.y) / self.root_diagonal, -base.g * z, r * z
        )
        beta = -uy * inverse
        norm = sqrt(uu + beta * (2 * uv + beta * vv))
        small = uu <= self._small_residual(base, self.gain)
        gain = xp.minimum(descent, (descent + rz) / 2)
        coarse = base.lenient(self.rounding * (_SEVEN_DIGITS / base.eps) ** 2)
        decided = self.vouched | (uu <= _WEAKEST * coarse) | (gain > base.lenient(self.rounding))
        finished = self.finished | small | (decided & (self.probes >= _ITERATIONS))
        spent = ~finished & (self.probes >= _most_iterations(z.size))
        finished, gain = finished | spent, xp.where(spent, xp.inf, gain)
        if base.room:
            below, above = base.room
            alone = xp.clip(z + r / self.root_diagonal / self.root_diagonal, -below, above) - z
            alone = xp.where(finished & ~free, alone, 0)
            z, gain = z + alone, gain + sums(r * alone)[0] / 2
        model = self._replace(step=z, gain=gain, finished=finished)
        return model, (u + beta * v) * divide(length, norm) / self.root_diagonal

    def _small_residual(self, base: Base, gain: Array) -> Array:
        """A scaled ‖r‖² so small that even a very weak direction cannot hide a gain in it."""
        weakest = min(_WEAKEST, base.eps**0.75)
        return weakest * xp.maximum(base.tolerance(self.rounding), gain)


def _most_iterations(n: int) -> int:
    return min(max(_PER_VARIABLE * n, _ITERATIONS), _MOST_ITERATIONS)

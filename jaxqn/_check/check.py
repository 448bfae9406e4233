"""The check's stages, and its verdict: would a Newton step gain more than rounding explains?"""

import enum
from typing import NamedTuple, cast

from jax import Array

from jaxqn._check.corner import Corner, CornerSearch
from jaxqn._check.dense import DenseModel
from jaxqn._check.matrix_free import MatrixFreeModel
from jaxqn._check.noise import NoiseMeter
from jaxqn._check.probe import Base, Probe
from jaxqn._core.arithmetic import divide, largest
from jaxqn._core.control import branch
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums
from jaxqn._core.rounding import COARSEST

# A dense model misses nothing, but takes n evaluations or more, and n² numbers.
_DENSE_UP_TO = 150

# After a check has passed, f may still fall by this many tolerances before another is needed.
# Beside negative curvature, a fall of one part in this many shows a saddle.
_POLISH = 8.0

# A failed check is repeated, with the noise measured, up to this many checks at the same f.
_ATTEMPTS = 3

# The gain may be negative by this many tolerances. Conjugate gradients start at about −1.
_LOSS = 1000.0

# If a Newton step was tried and the next is still long, noise in the gradient makes it so. Beyond
# this share of x, the dtype does not determine the answer.
_ROUGHEST = 1e-2


class Stage(enum.IntEnum):
    UNUSED = 0
    NOISE = 1  # only after a check that failed
    CURVATURE = 2
    CORNER = 3  # only if variables are at bounds with a gradient of about 0
    FINISHED = 4


class Check(NamedTuple):
    """The check under way, or else the last one."""

    stage: Array
    model: DenseModel | MatrixFreeModel
    meter: NoiseMeter
    corner: CornerSearch | None  # with bounds
    repeats: Array  # checks in a row before this one, after which f did not fall
    f: Array
    tolerance: Array  # the gain that rounding explains
    passed: Array
    local: Array  # its curvature says nothing of where its step leads, as at a saddle

    @classmethod
    def unused(cls, x: Array, flat: bool, bounded: bool = False) -> "Check":
        model = (DenseModel if flat and x.size <= _DENSE_UP_TO else MatrixFreeModel).blank(x)
        zero, stage = xp.zeros((), x.dtype), xp.int32(Stage.UNUSED)
        meter, no = NoiseMeter.start(zero), xp.bool_(False)
        corner = CornerSearch.blank(x, isinstance(model, DenseModel)) if bounded else None
        return cls(stage, model, meter, corner, xp.int32(0), zero, zero, no, no)

    def advance(self, base: Base, probe: Probe) -> tuple["Check", Array]:
        """The check after this probe, and the next probe. With no check under way, one begins."""
        if not self.corner:
            return self._measure(base, probe)

        def search() -> tuple[Check, Array]:
            corner, s = cast(CornerSearch, self.corner).advance(self._corner(base), probe)
            return self._replace(corner=corner), s

        def measure() -> tuple[Check, Array]:
            check, s = self._measure(base, probe)
            corner = check._corner(base)
            search, first = cast(CornerSearch, self.corner).start(corner)
            due = check.measured & check._verdict(base)[1] & (corner.limits >= 2)
            due &= ~check.model.negative | search.is_exact(corner)
            stage = xp.where(due, Stage.CORNER.value, check.stage)
            return check._replace(stage=stage, corner=search), xp.where(due, first, s)

        return branch(self.stage == Stage.CORNER.value, search, measure)

    def _corner(self, base: Base) -> Corner:
        return Corner.at(base, self.model.root_diagonal, self._verdict(base)[0])

    def _measure(self, base: Base, probe: Probe) -> tuple["Check", Array]:
        measuring = self.stage == Stage.CURVATURE.value
        check = branch(measuring, lambda: self, lambda: self._prepare(base, probe))
        base = check._completed(base)
        model, s = check.model.advance(base, probe, fresh=~measuring)
        s = xp.where(check.stage == Stage.NOISE.value, check.meter.probe(base.resolution), s)
        return check._replace(model=model), s

    @property
    def measured(self) -> Array:
        """Whether no further probe is needed, so that the check can `conclude`."""
        done = (self.stage == Stage.CURVATURE.value) & self.model.finished
        return done | self.corner.finished if self.corner else done

    @property
    def negative(self) -> Array:
        """Whether it has found a direction of negative curvature."""
        return self.model.negative | self.corner.negative if self.corner else self.model.negative

    def conclude(self, base: Base) -> tuple["Check", Array]:
        """The check with its verdict, and the step to try: Newton's, or the way off a saddle."""
        tolerance, passed = self._verdict(base)
        check = self._replace(stage=xp.int32(Stage.FINISHED), tolerance=tolerance, passed=passed)
        s = self.model.proposal(passed)
        return check, xp.where(self.corner.negative, self.corner.v, s) if self.corner else s

    def _verdict(self, base: Base) -> tuple[Array, Array]:
        """The tolerance, and whether the gain is within what is allowed."""
        base = self._completed(base)
        x_rounding = self.model.x_rounding(base)
        tolerance, lenient = base.tolerance(x_rounding), base.lenient(x_rounding)
        # Rounding x explains a gain only if the step that achieves it is a few roundings too.
        roundings = xp.where(base.repeated, _ROUGHEST / base.eps, base.eps**-0.25)
        (length,) = sums((self.model.root_diagonal * self.model.step / roundings) ** 2)
        # Nor does it explain a gain beside negative curvature that a search could not follow.
        explained = (length <= x_rounding) & ~(self.model.negative & base.repeated)
        x_rounding = xp.where(explained, x_rounding, 0)
        allowed = xp.where(base.repeated, base.lenient(x_rounding), base.tolerance(x_rounding))
        gain = self.model.gain  # if clearly negative, f is not quadratic, as at a kink
        small = (gain <= allowed) & (gain >= -_LOSS * xp.where(base.repeated, lenient, tolerance))
        # If f has fallen to 0 within the tolerance, a gain that no line search achieved is noise.
        noise = base.repeated & ((base.zero > 0) | base.vanished) & (xp.abs(base.f) <= tolerance)
        return tolerance, (small | noise) & (allowed < xp.inf)

    def _prepare(self, base: Base, probe: Probe) -> "Check":
        def begin() -> tuple[Check, Array]:
            repeats = xp.where(self.stands(base.f), self.repeats + 1, 0)
            check = self._replace(meter=NoiseMeter.start(base.f), repeats=repeats, f=base.f)
            return check, self.made & ~self.passed

        def sample_noise() -> tuple[Check, Array]:
            meter = self.meter.observe(probe)
            return self._replace(meter=meter), meter.running

        check, noisy = branch(self.stage == Stage.NOISE.value, sample_noise, begin)
        return check._replace(stage=xp.where(noisy, xp.int32(Stage.NOISE), Stage.CURVATURE.value))

    def _completed(self, base: Base) -> Base:
        noise, repeated = self.meter.noise, self.repeats > 0
        if base.noise is None:
            return base._replace(noise=noise, repeated=repeated)
        coarseness = xp.minimum(divide(base.noise, xp.abs(base.f)), COARSEST)
        noise = xp.maximum(noise, base.noise)
        return base._replace(noise=noise, repeated=repeated, coarseness=coarseness)

    def promises_little(self, base: Base) -> Array:
        """Whether a Newton step would gain no more than a repeated check allows."""
        return ~self.negative & (self.model.gain <= base.lenient(self.model.x_rounding(base)))

    def vouched_for(self, solved: Array) -> "Check":
        """Given whether the stepper has `solved` for its own step, weak directions and all."""
        model = self.model
        if isinstance(model, DenseModel):
            return self
        return self._replace(model=model._replace(vouched=solved))

    def forgotten(self) -> "Check":
        return self._replace(stage=xp.int32(Stage.UNUSED))

    @property
    def is_dense(self) -> bool:
        return isinstance(self.model, DenseModel)

    @property
    def made(self) -> Array:
        return self.stage != Stage.UNUSED.value

    def stands(self, f: Array) -> Array:
        """Whether f is still, to rounding, where the check was made."""
        slack = xp.where(self.negative, 1 / _POLISH, xp.where(self.passed, _POLISH, 1))
        return self.made & ~(self.f - f > slack * self.tolerance)

    def is_final(self, f: Array) -> Array:
        """Whether another check at this f could add nothing."""
        return self.stands(f) & (self.passed | (self.repeats + 1 >= _ATTEMPTS))

    @property
    def noise(self) -> Array:
        """The noise in f, as far as it has been measured."""
        return xp.where(self.made, self.meter.noise, 0)

    def inverse_hessian(self) -> tuple[Array, Array | None]:
        """The diagonal 1/Aᵢᵢ, and at small n a matrix F with FᵀF = A⁻¹."""
        known = self.model.root_diagonal
        # A variable with no measured curvature gets the largest Aᵢᵢ of the others.
        scales = divide(1.0, xp.where(known > 0, known, largest(known)))
        return scales**2, self.model.factor(scales)

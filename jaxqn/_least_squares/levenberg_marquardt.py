"""Levenberg-Marquardt with a structured SR1 term, for f = ‖r‖²/2.

The Hessian is JᵀJ + S. The first part is known at each point, as RᵀR. SR1 learns the second,
S = Σrᵢ∇²rᵢ. The trust region is a ball in x / size, and R and S are held in those variables.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, epsilon, norm, sqrt
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums
from jaxqn._least_squares import stationarity
from jaxqn._least_squares.sizes import COLLAPSE, FIRST_RADIUS, Sizes
from jaxqn._least_squares.stationarity import Prospect
from jaxqn._linalg import trust_region
from jaxqn._methods import Pair
from jaxqn._objectives.squares import Linearization

# These did best on NIST's regressions from perturbed starts. See `benchmarks.suites.least_squares`.
_POOR, _GOOD = 0.1, 0.9  # the share of the predicted decrease that a step delivers
_SLOW = 0.05  # S counts only after a step that took less than this share off f

# A step of this share of each size changes only the third digit.
_SHORT = 1e-3

# No minimum has a Gauss-Newton step that would take this share off f within that many sizes. Where
# the curvature of the residuals holds x, J is nearly singular and the step is far longer.
_WORTHWHILE, _PLAUSIBLE = 1e-2, 3.0

# Nocedal and Wright's bound on the angle in SR1's denominator.
_LEAST_COSINE = 1e-8


class TrustRegion(NamedTuple):
    sizes: Sizes
    column_norms: Array  # of J
    R: Array
    S: Array
    radius: Array
    s: Array  # the last step, if S has yet to learn from it
    y: Array  # g₊ − g − JᵀJs/2 over that step, with the J from before it
    with_secant: Array
    damped: Array  # the radius limits the next step
    factor: Array  # F with FᵀF = the inverse of the model's Hessian
    gain: Array  # of Gauss-Newton's step
    f: Array
    x_rounding: Array  # the square of what rounding x does to r
    perturbed: Array  # a step was perturbed, since the last that the radius limited
    regular: Array  # J has full rank
    predicted: Array  # if the pending step holds a correction: the gain that the model foresaw,
    length: Array  # and the length of the step without the correction
    noisy: Array  # f has contradicted its slopes
    blind: Array  # f cannot judge the step that is left, and that is long

    @classmethod
    def start(cls, x: Array) -> "TrustRegion":
        v, A = xp.zeros_like(x), xp.zeros((x.size, x.size), x.dtype)
        zero, no = xp.zeros((), x.dtype), xp.bool_(False)
        radius, unknown = zero + FIRST_RADIUS * x.size**0.5, zero + xp.inf
        fields = Sizes.unknown(x), v, A, A, radius, v, v, no, no, A, unknown, unknown, zero, no
        return cls(*fields, no, zero, zero, no, no)

    @property
    def corrected(self) -> Array:
        return self.predicted > 0

    def correcting(self, s: Array, predicted: Array) -> "TrustRegion":
        """With a correction added to its step s."""
        return self._replace(predicted=predicted, length=norm(s / self.sizes.now))

    def only_correcting(self, gain: Array) -> "TrustRegion":
        """With a correction in place of its step, which says nothing of the radius."""
        return self._replace(predicted=gain, damped=xp.bool_(False))

    def update(self, pair: Pair, retried: Array, newton: Array) -> "TrustRegion":
        """Judge the step: set the radius, and choose the model that predicted it better."""
        s = divide(pair.s, self.sizes.now)
        Rs, Ss = (xp.sum(A * s[None], axis=1) for A in (self.R, self.S))
        ss, sRRs, sSs = sums(s * s, Rs * Rs, s * Ss)
        measured = xp.abs(pair.decrease) > pair.noise
        actual = xp.where(measured, pair.decrease, -pair.sg - pair.sy / 2)
        plain = -pair.sg - sRRs / 2
        structured = plain - sSs / 2
        predicted, length = xp.where(self.with_secant, structured, plain), xp.sqrt(ss)
        better = ~self.corrected & (xp.abs(actual - structured) < xp.abs(actual - plain))
        predicted = xp.where(self.corrected, self.predicted, predicted)
        length = xp.where(self.corrected, self.length, length)

        quality = divide(actual, predicted)
        radius = trust_region.next_radius(self.radius, length, quality, retried, _POOR, _GOOD)
        # A predicted decrease within rounding cannot test the model, and a longer step might.
        radius = xp.where(predicted <= self.x_rounding, xp.maximum(self.radius, 2 * length), radius)
        # A check's step may be of any length, and says nothing against the radius.
        radius = xp.where(newton | (length == 0), xp.maximum(self.radius, radius), radius)
        return self._replace(
            sizes=self.sizes.after(pair.s, self.damped),
            radius=radius,
            with_secant=better & (actual < _SLOW * self.f),
            s=xp.where(self.corrected, 0, s),
            y=pair.y * self.sizes.now - xp.sum(self.R * Rs[:, None], axis=0) / 2,
        )

    def linearize(
        self, trial: Linearization, free: Array, feasible: FeasibleSet
    ) -> tuple["TrustRegion", Array, Array]:
        """The model at a new point, its step in the `free` variables, and if x is a minimum."""
        x, f, g, _, R, linear, *_ = trial
        before, column_norms = self.sizes.now, _column_norms(R)
        S = _secant_update(self.S, self.s, self.y, R * before[None])
        sizes = self.sizes.at(x, sqrt(2 * f), column_norms, linear)
        size, growth = sizes.now, divide(sizes.now, before)
        R, S = R * size[None], S * xp.outer(growth, growth)

        moving = xp.where((free & (column_norms > 0))[None], R, 0)
        norms = xp.sum(moving * moving, axis=0)
        step = trust_region.solve(
            moving, S, xp.where(free, g * size, 0), self.radius, self.with_secant
        )
        regular = ~step.singular & xp.all((norms > 0) | ~free)
        x_rounding = epsilon(x) ** 2 * xp.sum(norms * divide(x, size) ** 2)
        own_rounding, x_rounding = x_rounding, stationarity.with_noise(x_rounding, trial)
        perturbation, perturbed = _perturbation(step, f, x_rounding, regular)

        undamped = step.damping == 0
        still = xp.all(xp.abs(size * step.d) <= epsilon(x) * xp.abs(x)) & undamped
        prospect = Prospect(f, step.gain, self.gain, x_rounding, still, regular)
        blocked = stationarity.is_blocked(feasible, x, f, free, column_norms)
        exact = stationarity.is_rounding(f, self.f, x_rounding) & undamped
        short = regular & (step.reach <= _SHORT)
        blind = stationarity.is_drowned(trial, own_rounding) & ~short
        promising = step.gain > _WORTHWHILE * f + 16 * x_rounding
        blind |= regular & promising & ~short & (step.reach <= _PLAUSIBLE)
        model = self._replace(
            blind=blind,
            sizes=sizes,
            column_norms=column_norms,
            R=R,
            S=S,
            s=xp.zeros_like(x),
            y=xp.zeros_like(x),
            with_secant=step.with_secant,
            damped=step.damping > 0,
            factor=step.factor,
            gain=step.gain,
            f=f,
            x_rounding=x_rounding,
            perturbed=(self.perturbed & regular & undamped) | perturbed,
            regular=regular,
            predicted=xp.zeros_like(f),
        )
        settled = self.noisy & stationarity.is_negligible(step.gain, self.gain, trial)
        minimum = (prospect.proves_minimum(self.perturbed & ~blocked) | exact | settled) & ~blind
        return model, size * (step.d + perturbation), minimum

    def meets_noise(self, pair: Pair, trial: Linearization) -> Array:
        """Whether f failed to fall over a step along which its slopes are as predicted.

        The step must be within the standard errors, and so must whatever f says beyond its slopes.
        """
        s, unit = divide(pair.s, self.sizes.now), stationarity.standard_gain(trial)
        (curvature,) = sums(xp.sum(self.R * s[None], axis=1) ** 2)
        by_slopes = -pair.sg - pair.sy / 2
        as_predicted = (xp.abs(pair.sy - curvature) <= curvature / 2) & (by_slopes > 0)
        misfit = by_slopes - pair.decrease
        contradicted = (misfit > pair.noise) & (pair.decrease < _POOR * by_slopes)
        near = (self.gain <= s.size * unit) & (misfit <= unit)
        return as_predicted & contradicted & near

    def leads_astray(self, R: Array) -> Array:
        """Whether a column of J is below `COLLAPSE` of its last norm, at a trial with this R."""
        return xp.any(_column_norms(R) < COLLAPSE * self.column_norms)

    def apply(self, v: Array) -> Array:
        factor = self.factor * self.sizes.now[None]
        return xp.sum(factor * xp.sum(factor * v[None], axis=1)[:, None], axis=0)


def _column_norms(R: Array) -> Array:
    """Roughly, so that nothing is squared. A column whose square would underflow counts as 0."""
    norms = xp.sum(xp.abs(R), axis=0)
    return xp.where(norms > float(xp.finfo(R.dtype).tiny) ** 0.5, norms, 0)


def _secant_update(S: Array, s: Array, y: Array, R: Array) -> Array:
    """SR1 for Ss = y − (J₀ᵀJ₀ + JᵀJ)s/2, after Dennis, Gay and Welsch's sizing of S."""
    y = y - xp.sum(R * xp.sum(R * s[None], axis=1)[:, None], axis=0) / 2
    Ss = xp.sum(S * s[None], axis=1)
    sy, sSs, ss = sums(s * y, s * Ss, s * s)
    sizing = xp.where(xp.abs(sy) < xp.abs(sSs), xp.abs(divide(sy, sSs)), 1)
    v = y - sizing * Ss
    vs = sy - sizing * sSs
    usable = xp.abs(vs) > _LEAST_COSINE * xp.sum(xp.abs(v)) * xp.sqrt(ss)
    return sizing * S + xp.where(usable, xp.outer(v, divide(v, vs)), 0)


def _perturbation(step: trust_region.Step, f: Array, x_rounding: Array, regular: Array) -> tuple:
    """A small change of the step in an arbitrary direction, and whether rounding will keep it."""
    left = xp.maximum(f - step.gain, 0)
    wanted = regular & (step.damping == 0) & stationarity.is_long(step.gain, left)
    length = xp.where(wanted, stationarity.PERTURBATION * xp.sqrt(left), 0)
    change = length * xp.sum(step.factor * arbitrary(step.d, 0)[:, None], axis=0)
    # Along a weak direction that could be far.
    short = xp.sum(change**2 - step.d**2) <= 0
    return xp.where(short, change, 0), short & stationarity.survives(length, x_rounding)

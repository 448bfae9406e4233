"""The whole Hessian A of a small problem, as n directions with pᵢᵀApⱼ = ±δᵢⱼ.

This is Gram and Schmidt's process on the unit vectors, with each product Ap measured only after
p has been made conjugate to those before. So low curvature is measured directly, and condition
numbers of nearly 1/eps² are resolved, where a Hessian by columns loses all beyond 1/eps.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._check.calibration import Calibration, Reading
from jaxqn._check.probe import Base, Probe
from jaxqn._core.arithmetic import divide, epsilon, indices, select, total
from jaxqn._core.control import branch
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums, sums_and_max_norms
from jaxqn._core.rounding import ROUNDINGS
from jaxqn._core.sharding import tables
from jaxqn._linalg.matrices import combination, is_fused, times

# A change this many times smaller than another's is slight, and this many variables are few.
_SLIGHT, _FEW = 50.0, 3


class DenseModel(NamedTuple):
    rows: Array  # row k is variable k's direction
    signs: Array  # of each row's curvature; 0 until it is measured, and if it is flat
    done: Array
    variable: Array  # the one whose row is being measured; n after the last
    alone: Array  # its variable is being probed by itself
    root_diagonal: Array  # √Aᵢᵢ, as far as it has been seen
    step: Array  # Newton's, with each curvature made positive
    escape: Array  # along the most negative curvature
    gain: Array
    concavity: Array  # how strong that is, beside both the diagonal and the sizes of the variables
    length: Array  # the relative length of the last good probe
    on_chord: Array  # cᵀAc, for the base's chord c
    calibration: Calibration

    @classmethod
    def blank(cls, x: Array) -> "DenseModel":
        v, zero = xp.zeros_like(x), xp.zeros((), x.dtype)
        rows = xp.asarray(tables().eye(x.size, dtype=x.dtype))
        none, before, no = xp.zeros(x.shape, bool), xp.int32(-1), xp.bool_(False)
        rest = zero, zero, zero, zero, Calibration.start(zero)
        return cls(rows, v, none, before, no, v, v, v, *rest)

    @property
    def current(self) -> Array:
        return indices(self.done.size) == self.variable

    @property
    def finished(self) -> Array:
        return self.variable == self.done.size

    @property
    def negative(self) -> Array:
        return self.concavity > 0

    def levelled(self, g: Array) -> Array:
        """The variables in directions that had a slope by this earlier g, and now no curvature.

        "No curvature" is under eps^(2/3) in scaled variables, or under the 1e-9 that rounding gives
        a long probe in float64. A symmetry never had a slope.
        """
        eps, squares = epsilon(self.rows), (self.rows * self.root_diagonal[None]) ** 2
        terms = self.rows * g[None]
        slope, size, separate = _row_sums(terms, xp.abs(terms), squares)
        sloped = xp.abs(slope) > eps**0.25 * size
        flat = sloped & self.done & (self.signs == 0)
        measured = xp.where(sloped, xp.abs(self.signs), 0)
        weights = xp.where(flat, divide(1 / eps, separate), measured)
        return flat | (combination(weights, squares) > min(eps ** (-2 / 3), 1e9))

    def compensated(self, sizes: Array, f: Array) -> Array:
        """Any variable that can change by its size while a few others change slightly, and f not.

        A curved valley that is level to rounding shows a curvature of about √eps.
        """
        eps, variances = epsilon(self.rows), combination(xp.abs(self.signs), self.rows**2)
        weak = variances * self.root_diagonal**2 > eps**-0.3
        freedom = variances / sizes / sizes
        count, of_all = sums(weak.astype(f.dtype), freedom)
        alone = freedom > _SLIGHT**2 * (of_all - freedom)
        return weak & alone & (count <= _FEW) & (10 * eps**0.5 * xp.abs(f) * freedom > 1)

    def proposal(self, passed: Array) -> Array:
        return xp.where(passed & self.negative, self.escape, self.step)

    def x_rounding(self, base: Base) -> Array:
        return total((self.root_diagonal * base.resolution) ** 2)

    def factor(self, scales: Array) -> Array:
        """F with FᵀF = A⁻¹. Directions that were flat or held by a bound keep their `scales`."""
        return xp.where(self.signs[:, None] == 0, xp.diag(scales), self.rows)

    def advance(self, base: Base, probe: Probe, fresh: Array) -> tuple["DenseModel", Array]:
        """The model after this probe, or a `fresh` one, and the next probe."""

        def begin() -> tuple[DenseModel, Array, Array]:
            length = xp.full_like(base.f, base.first_length)
            return self.blank(base.x)._replace(length=length), base.x, fresh

        model, retry, settled = branch(fresh, begin, lambda: self._observe(base, probe))
        model = model._replace(
            variable=xp.where(settled, model._next_variable(base), model.variable)
        )
        v = xp.where(settled, combination(model.current.astype(retry.dtype), model.rows), retry)
        return model, model._multiple(base, v, settled) * v

    def _next_variable(self, base: Base) -> Array:
        """A variable at a bound comes last, and only if its row's slope lets it leave the bound."""
        if not base.room:
            return self.variable + 1
        slopes, (below, above) = times(self.rows, base.g), (room > 0 for room in base.room)
        may_leave = (below & (slopes >= 0)) | (above & (slopes <= 0))
        rank = xp.where(self.done, 0, xp.where(below & above, 2, xp.where(may_leave, 1, 0)))
        return xp.where(xp.any(rank > 0), xp.argmax(rank).astype(xp.int32), rank.size)

    def _multiple(self, base: Base, v: Array, new_row: Array) -> Array:
        """The factor on v for a probe well above rounding. A new row is also turned downhill."""
        picked = (xp.where(self.current, a, 0) for a in (v, base.shortest, *(base.room or ())))
        (slope, own, shortest, *room), (length,) = sums_and_max_norms(
            (v * base.g, *picked), (v / base.size,)
        )
        multiple = xp.where(new_row, divide(self.length, length), 1)
        multiple = xp.maximum(multiple, divide(shortest, xp.abs(own)))
        multiple = xp.where(new_row & (slope > 0), -multiple, multiple)
        if not room:
            return multiple
        ahead, behind = select(multiple * own > 0, room[::-1], room)
        return xp.where((ahead < xp.abs(multiple * own)) & (behind > ahead), -multiple, multiple)

    def _observe(self, base: Base, probe: Probe) -> tuple["DenseModel", Array, Array]:
        """The model, the probe to try if this one did not settle its row, and whether it did."""
        # Rounding and bounds alter a probe, so make it conjugate to the earlier rows again.
        current, products = self.current, times(self.rows, probe.y)
        level = (probe.sy == 0) & (probe.sg == 0)
        # f changes with no slope at either end, so `stop_gradient` holds this variable still.
        frozen = level & (xp.abs(probe.change) > ROUNDINGS * base.eps * base.magnitude)
        shared = xp.where(self.alone | frozen | (self.signs < 0), 0, self.signs * products)
        p = probe.s - combination(shared, self.rows)
        totals, (length,) = sums_and_max_norms(
            (
                shared * products,
                shared**2,
                p * base.g,
                xp.where(current, self.root_diagonal * probe.s, 0) ** 2,
                (self.root_diagonal * base.resolution) ** 2,
                xp.abs(probe.y) * base.size * base.first_length,
                xp.where(current, xp.abs(probe.s) - 2 * base.shortest, 0),
                xp.where(current, xp.abs(base.x) - base.first_length * base.size, 0),
                xp.abs(self.signs),
                (self.root_diagonal * probe.s) ** 2,
                probe.y * (0 if base.chord is None else base.chord),
            ),
            (p / base.size,),
        )
        overlap, impurity, slope, uncoupled, x_rounding, coupling, clearance, *rest = totals
        offset, learnt, separate, on_chord = rest
        # With no curvature of its own, a variable at 0 may still form a saddle with another.
        # A probe lengthened until curvature shows would skew the step off the saddle.
        inert = xp.abs(probe.sy) <= base.eps * coupling
        inert &= (xp.abs(probe.sg) <= base.eps**0.5 * coupling) & (offset < 0)
        inert = (inert | level) & ~frozen
        stand_in = coupling * xp.maximum(length / base.first_length, 1)
        curvature = xp.where(inert, stand_in, probe.sy - overlap)
        impure = impurity > xp.abs(curvature)
        reading = Reading(curvature, slope, uncoupled, x_rounding, impure, shortest=clearance < 0)
        calibration, found = self.calibration.judge(base, probe, reading)

        # Earlier rows that were far from quadratic can hide this variable, so probe it alone.
        again = found.doubtful & ~self.alone & (learnt > 0)
        settled, learns = found.settled & ~again, found.settled & ~found.flat

        def learn() -> DenseModel:
            scale = divide(1.0, xp.sqrt(found.curvature))
            row, descent = scale * p, -scale * slope
            share = -probe.sy / (separate - probe.sy)
            concavity = xp.where(found.negative, xp.sqrt(share) * divide(1.0, scale * length), 0)
            # A probe that lay mostly along earlier rows is too inexact to build later rows on.
            sign = xp.where(impure | self.alone, 0, xp.where(found.negative, -1, 1))
            weight = sign.astype(p.dtype) * scale
            # Nor is negative curvature used for that: if weak, it would hide all the others.
            later = xp.where(self.done | found.negative, 0, weight * products)
            escape = base.escape(probe, x_rounding) * probe.s
            return self._replace(
                rows=xp.where(current[:, None], row[None], self.rows - xp.outer(later, row)),
                signs=xp.where(current, sign.astype(p.dtype), self.signs),
                root_diagonal=xp.hypot(self.root_diagonal, weight * probe.y),
                step=self.step + descent * row,
                escape=xp.where(concavity > self.concavity, escape, self.escape),
                gain=self.gain + descent**2 / 2,
                concavity=xp.maximum(self.concavity, concavity),
                on_chord=self.on_chord + (weight * on_chord) ** 2,
                length=xp.clip(length, base.first_length, base.first_length**0.5),
            )

        skip = lambda: self._replace(gain=xp.where(found.lost & settled, xp.inf, self.gain))
        model = branch(learns, learn, skip)._replace(
            done=self.done | (current & settled),
            alone=again | (self.alone & ~settled),
            calibration=calibration,
        )
        own = xp.where(base.g > 0, -base.first_length, base.first_length) * base.size
        retry = found.factor * xp.where(found.factor < 1, probe.s, p)
        return model, xp.where(again, xp.where(current, own, 0), retry), settled


def _row_sums(*matrices: Array) -> list[Array]:
    """In one sum, if they are small enough."""
    if is_fused(len(matrices) * matrices[0].size):
        return xp.split(total(xp.concatenate(matrices), axis=1), len(matrices))
    return [times(matrix, xp.ones_like(matrix[0])) for matrix in matrices]

"""The whole Hessian A of a small problem, as n directions with pᵢᵀApⱼ = ±δᵢⱼ.

This is Gram and Schmidt's process on the unit vectors, with each product Ap measured only after
p has been made conjugate to those before. So a valley is probed along its floor, and condition
numbers of nearly 1/eps² are resolved, where a Hessian by columns loses all beyond 1/eps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._check.calibration import Calibration, Reading
from jaxqn._check.probe import Base, Probe
from jaxqn._core.arithmetic import divide, dot, matmul, max_norm, select
from jaxqn._core.reduction import sums
from jaxqn._core.sharding import on_mesh

# A fused sum over more than this squared would break up the one kernel of a small solve.
_FUSED_UP_TO = 63


class DenseModel(NamedTuple):
    rows: Array  # row k is variable k's direction
    signs: Array  # of each row's curvature; 0 until it is measured, and if it is flat
    done: Array
    current: Array  # the row being measured, as a mask
    alone: Array  # its variable is being probed by itself
    root_diagonal: Array  # √Aᵢᵢ, as far as it has been seen
    step: Array  # Newton's, with each curvature made positive
    escape: Array  # along the most negative curvature
    gain: Array
    concavity: Array  # its size, as a share of what the diagonal alone would give
    length: Array  # the relative length of the last good probe
    calibration: Calibration

    @classmethod
    def blank(cls, x: Array) -> "DenseModel":
        zeros, zero, none = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.zeros(x.shape, bool)
        rows = jnp.eye(x.size, dtype=x.dtype)
        calibration = Calibration.start(zero)
        return cls(
            rows,
            zeros,
            none,
            none,
            jnp.bool_(False),
            zeros,
            zeros,
            zeros,
            zero,
            zero,
            zero,
            calibration,
        )

    @property
    def finished(self) -> Array:
        return ~jnp.any(self.current)

    @property
    def negative(self) -> Array:
        return self.concavity > 0

    def proposal(self, passed: Array) -> Array:
        return jnp.where(passed & self.negative, self.escape, self.step)

    def x_rounding(self, base: Base) -> Array:
        return jnp.sum((self.root_diagonal * base.resolution) ** 2)

    def advance(self, base: Base, probe: Probe, fresh: Array) -> tuple["DenseModel", Array]:
        """The model after this probe, or a `fresh` one, and the next probe."""
        blank = self.blank(base.x)._replace(length=jnp.full_like(base.f, base.first_length))
        blank = on_mesh(blank)
        model, retry, settled = lax.cond(
            fresh, lambda: (blank, probe.s, fresh), lambda: self._observe(base, probe)
        )
        slopes = _products(model.rows, base.g)
        current = jnp.where(settled, _next_variable(base, model.done, slopes), model.current)
        row = _combination(current, model.rows)
        row = row * divide(model.length, max_norm(row / base.size))
        s = jnp.where(settled, jnp.where(dot(row, base.g) > 0, -row, row), retry)

        own = _pick(current, s)
        s = s * jnp.maximum(1, divide(_pick(current, base.shortest), jnp.abs(own)))
        if base.room:
            below, above = (_pick(current, room) for room in base.room)
            ahead, behind = select(own > 0, (above, below), (below, above))
            s = jnp.where((ahead < _pick(current, jnp.abs(s))) & (behind > ahead), -s, s)
        return model._replace(current=current), s

    def _observe(self, base: Base, probe: Probe) -> tuple["DenseModel", Array, Array]:
        # Rounding and bounds bend a probe. What it shares with earlier rows is taken off.
        products = _products(self.rows, probe.y)
        shared = jnp.where(self.alone, 0, self.signs * products)
        p = probe.s - _combination(shared, self.rows)
        overlap, impurity, slope, uncoupled, x_rounding, coupling, clearance, offset = sums(
            shared * products,
            shared**2,
            p * base.g,
            jnp.where(self.current, self.root_diagonal * probe.s, 0) ** 2,
            (self.root_diagonal * base.resolution) ** 2,
            jnp.abs(probe.y) * base.size * base.first_length,
            jnp.where(self.current, jnp.abs(probe.s) - 2 * base.shortest, 0),
            jnp.where(self.current, jnp.abs(base.x) - base.first_length * base.size, 0),
        )
        # With no curvature of its own, a variable at 0 may still form a saddle with another.
        # To lengthen its probe until some shows would make the way out lopsided.
        inert = (jnp.abs(probe.sy) <= base.eps * coupling) & (
            jnp.abs(probe.sg) <= base.eps**0.5 * coupling
        )
        inert = (inert & (offset < 0)) | ((probe.sy == 0) & (probe.sg == 0))
        curvature = jnp.where(inert, coupling, probe.sy - overlap)
        impure = impurity > jnp.abs(curvature)
        reading = Reading(curvature, slope, uncoupled, x_rounding, impure, shortest=clearance < 0)
        calibration, assessment = self.calibration.judge(base, probe, reading)

        def learn() -> DenseModel:
            scale, negative = divide(1.0, jnp.sqrt(assessment.curvature)), assessment.negative
            row, descent = scale * p, -scale * slope
            concavity = jnp.where(negative, -probe.sy / (uncoupled - probe.sy), 0)
            # A curvature that never came out pure is too rough to build later rows on.
            sign = jnp.where(impure | self.alone, 0, jnp.where(negative, -1, 1)).astype(row.dtype)
            later = jnp.where(self.done, 0, sign * scale * products)
            return self._replace(
                rows=jnp.where(self.current[:, None], row[None], self.rows - jnp.outer(later, row)),
                signs=jnp.where(self.current, sign, self.signs),
                root_diagonal=jnp.hypot(self.root_diagonal, sign * scale * probe.y),
                step=self.step + descent * row,
                escape=jnp.where(
                    concavity > self.concavity, base.escape(probe, x_rounding), self.escape
                ),
                gain=self.gain + descent**2 / 2,
                concavity=jnp.maximum(self.concavity, concavity),
                length=jnp.clip(max_norm(p / base.size), base.first_length, base.first_length**0.5),
            )

        # Earlier rows that were far from quadratic can hide this variable, so probe it alone.
        again = assessment.doubtful & ~self.alone & jnp.any(self.signs != 0)
        settled = assessment.settled & ~again
        model = lax.cond(assessment.settled & ~assessment.flat, learn, lambda: self)._replace(
            done=self.done | (self.current & settled),
            alone=again | (self.alone & ~settled),
            calibration=calibration,
        )
        model = model._replace(gain=jnp.where(assessment.lost & settled, jnp.inf, model.gain))
        retry = assessment.factor * jnp.where(assessment.factor < 1, probe.s, p)
        own = jnp.where(base.g > 0, -base.first_length, base.first_length) * base.size
        return model, jnp.where(again, jnp.where(self.current, own, 0), retry), settled

    def factor(self, scales: Array) -> Array:
        """F with FᵀF = A⁻¹. Directions that were flat or held by a bound keep their `scales`."""
        return jnp.where(self.signs[:, None] == 0, jnp.diag(scales), self.rows)


def _next_variable(base: Base, done: Array, slopes: Array) -> Array:
    """As a mask. One at a bound comes last, and only if the others' moves do not press it there."""
    rank = jnp.where(done, 0, 2)
    if base.room:
        below, above = (room > 0 for room in base.room)
        may_leave = (below & (slopes >= 0)) | (above & (slopes <= 0))
        rank = jnp.where(below & above, rank, jnp.where(may_leave & ~done, 1, 0))
    return (jnp.arange(rank.size) == jnp.argmax(rank)) & (rank > 0)


def _pick(mask: Array, v: Array) -> Array:
    return jnp.sum(jnp.where(mask, v, 0))


def _products(rows: Array, v: Array) -> Array:
    return jnp.sum(rows * v[None], axis=1) if v.size <= _FUSED_UP_TO else matmul(rows, v)


def _combination(weights: Array, rows: Array) -> Array:
    w = weights.astype(rows.dtype)
    return jnp.sum(w[:, None] * rows, axis=0) if w.size <= _FUSED_UP_TO else matmul(w, rows)

"""The augmented Lagrangian's penalty, and the one on the violation alone that follows it."""

from typing import NamedTuple

from jax import Array

from jaxqn._augmented import tolerance
from jaxqn._augmented.survey import Metric
from jaxqn._core.arithmetic import divide, dot, two_norm
from jaxqn._core.engine import xp
from jaxqn._objectives.constrained import Constrained
from jaxqn._objectives.objective import Point
from jaxqn._objectives.rows import ROW_ROUNDINGS, Rows
from jaxqn._solver.state import QNState

# ρ is too small unless each subproblem lowers r to this share.
_FALL = 0.5

# Restoration ignores a row that began within the first share of its tolerance, while it stays
# within the second. Else the rounding of large rows would hide the violation of small ones.
_WELL_MET, _STILL_MET = 0.75, 0.95


class Penalty(NamedTuple):
    multipliers: Array
    strength: Array  # ρᵢ = strength / scaleᵢ²
    metric: Metric
    residual: Array  # r in the rows' own units, when λ last moved
    x: Array  # where this subproblem began
    seen: Array  # the largest that each variable has been at such a start
    rounding: Array  # the rows' tolerances there
    violation_limit: Array  # beyond this ‖r‖, ρ is too small, and the subproblem restarts from `x`
    ignored: Array  # of each row's violation, in restoration

    @classmethod
    def blank(cls, x: Array, m: int) -> "Penalty":
        rows, one, metric = xp.zeros(m, x.dtype), xp.ones((), x.dtype), Metric.unknown(x, m)
        return cls(rows, one, metric, rows + xp.inf, x, xp.zeros_like(x), rows, one, rows)

    def begun(self, state: QNState, problem: Constrained, at: Point, rows: Rows) -> "Penalty":
        """At the start of a subproblem, whose aims are these `rows`."""
        x, eps, seen = at.x, state.setup.eps, xp.maximum(self.seen, xp.abs(at.x))
        after = lambda s: problem.rows(state.feasible.project(x + s)).c
        # A row such as x₀ = 0 has no terms left at its solution.
        rounding = tolerance.measured(after, rows.c, xp.abs(x) + eps * seen, eps)
        ignored = xp.where(xp.abs(rows.excess) <= _WELL_MET * rounding, _STILL_MET * rounding, 0)
        violation_limit = xp.maximum(two_norm(self.shift(rows)[0]), self.metric.reach) / eps**0.5
        violation_limit += two_norm(state.feasible.finite_gradient(x, at.g) * self.metric.units)
        return self._replace(
            x=x, seen=seen, rounding=rounding, violation_limit=violation_limit, ignored=ignored
        )

    def forgetful(self) -> "Penalty":
        """With no earlier r to fall from."""
        return self._replace(residual=xp.full_like(self.residual, xp.inf))

    def tolerance(self, x: Array, eps: float) -> Array:
        """How near its limit each row must be. Only at the start of a subproblem is it sharp."""
        moved = two_norm(divide(x - self.x, self.metric.units)) / x.size**0.5
        return self.rounding + ROW_ROUNDINGS * eps * moved * self.metric.slopes

    def shift(self, rows: Rows) -> tuple[Array, Array]:
        """r in the rows' scales, and λ − ρr."""
        scales = self.metric.scales
        pull = self.multipliers * scales / self.strength
        shifted = rows.c - pull * scales
        limit = xp.clip(shifted, rows.lower, rows.upper)
        r = xp.where(limit == shifted, pull, (rows.c - limit) / scales)
        return r, xp.where(limit == shifted, 0, self.multipliers - self.strength * r / scales)

    def augmenting(self, rows: Rows) -> tuple[Array, Array]:
        """What is added to f, and its derivative by the rows, negated."""
        r, pulls = self.shift(rows)
        return dot(r, self.strength * r / 2 - self.multipliers * self.metric.scales), pulls

    def restoring(self, rows: Rows) -> tuple[Array, Array]:
        """The same for the violation alone."""
        r = (rows.excess - xp.clip(rows.excess, -self.ignored, self.ignored)) / self.metric.scales
        return dot(r, self.strength * r / 2), -self.strength * r / self.metric.scales

    def floor(self, r: Array, tolerance: Array, eps: float) -> Array:
        """The ‖r‖ that the rounding of the rows, of x or of λ explains."""
        noise = xp.where(r != 0, tolerance / self.metric.scales, 0)
        return two_norm(noise) + eps * (self.metric.reach + ROW_ROUNDINGS * self._pull)

    @property
    def _pull(self) -> Array:
        """The ‖r‖ that would change λ by its own size."""
        return two_norm(self.multipliers * self.metric.scales) / self.strength

    @property
    def former(self) -> Array:
        """‖r‖ when λ last moved."""
        return two_norm(self.residual / self.metric.scales)

    def has_fallen(self, r: Array) -> Array:
        return two_norm(r) <= _FALL * self.former

    def is_close(self, r: Array, tolerance: Array, eps: float) -> Array:
        """Whether an update would change only the last digits of λ and of x.

        The floor is an upper bound, so an r that still falls is followed far below it.
        """
        floor = xp.where(self.has_fallen(r), 1 / 16, 1) * self.floor(r, tolerance, eps)
        last_digits = eps**0.75 * xp.minimum(self._pull, self.metric.reach)
        return two_norm(r) <= floor + last_digits

    def is_spent(self, eps: float) -> Array:
        """Whether f is lost in the penalty's rounding, even if it has only a slope."""
        return self.strength > eps ** (-4 / 3)

"""The best iterate of a constrained solve, whose later ones may be higher or further outside."""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import select, two_norm
from jaxqn._core.engine import xp
from jaxqn._core.status import Status, succeeded
from jaxqn._objectives.objective import Point
from jaxqn._objectives.rows import Duals


class Iterate(NamedTuple):
    x: Array
    f: Array
    g: Array
    duals: Duals

    @classmethod
    def of(cls, point: Point, duals: Duals) -> "Iterate":
        return cls(point.x, point.f, point.g, duals)

    def beats(self, other: "Iterate") -> Array:
        """Feasible points rank by f, and after them the others by their violation."""
        met, other_met = self.duals.are_met, other.duals.are_met
        nearer = self.duals.rows.violation < other.duals.rows.violation
        return xp.where(met, ~other_met | (self.f < other.f), ~other_met & nearer)


class Best(NamedTuple):
    """A solve that ends elsewhere exchanges its last iterate for this, until it is resumed."""

    iterate: Iterate
    exchanged: Array

    @classmethod
    def unknown(cls, x: Array, m: int) -> "Best":
        nowhere = Iterate(x, xp.zeros((), x.dtype), xp.zeros_like(x), Duals.unknown(m, x.dtype))
        return cls(nowhere, xp.bool_(False))

    def after(self, new: Iterate) -> "Best":
        return self._replace(iterate=select(self.iterate.beats(new), self.iterate, new))

    def at_end(self, last: Iterate, status: Array) -> tuple[Iterate, "Best"]:
        """The iterate to return, and the other. INFEASIBLE promises the least sum of squares."""
        nearer = two_norm(self.iterate.duals.rows.excess) < two_norm(last.duals.rows.excess)
        better = self.iterate.beats(last) & (nearer | (status != Status.INFEASIBLE.value))
        failed = ~succeeded(status) & (status != Status.RUNNING.value)
        return self.exchange(last, better & failed & ~self.exchanged)

    def exchange(self, other: Iterate, condition: Array) -> tuple[Iterate, "Best"]:
        mine, other = select(condition, (other, self.iterate), (self.iterate, other))
        return other, Best(mine, self.exchanged ^ condition)

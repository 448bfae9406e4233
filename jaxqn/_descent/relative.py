"""Quasi-Newton steps that are measured against the size of each variable, max(|x|, 1).

A model's variables differ widely in size. Steepest descent then moves the small ones alone, and a
long search takes a width or a rate onto a plateau. So H starts as γ·diag(size²), which is Dennis
and Schnabel's scaling, and no step changes a variable by more than its size. A polynomial has no
plateau, so it keeps the plain steps. See `benchmarks.audits.rough_starts`.
"""

import dataclasses
from typing import cast

from jax import Array

from jaxqn._check import Check
from jaxqn._core.arithmetic import divide, max_norm
from jaxqn._core.engine import xp
from jaxqn._descent.divergence import DivergenceMonitor
from jaxqn._descent.quasi_newton import QuasiNewton
from jaxqn._descent.search import Direction, Search
from jaxqn._descent.state import DescentState
from jaxqn._solver.state import replace
from jaxqn._solver.termination import is_plunging

# In sizes. Rounding at the end of such a step would cost three digits.
_HUGE = 1e3


@dataclasses.dataclass(frozen=True)
class RelativeQuasiNewton(QuasiNewton):
    def sizes(self, state: DescentState, x: Array) -> Array:
        return xp.where(_may_level(state), _sizes(x), 1)

    def search_along(
        self, state: DescentState, direction: Direction, alpha: Array, restarting: Array
    ) -> Search:
        direction, line, alpha = self.line_along(state, direction, alpha, state.nit == 0)
        limited = _may_level(state) & ~is_plunging(state)
        reach = xp.where(limited, _reach(state.point.x, direction.d), xp.inf)
        line = line._replace(max_alpha=xp.minimum(line.max_alpha, reach))
        return Search.begin(direction, line, alpha, restarting)

    def distrusts(self, state: DescentState, direction: Direction) -> Array:
        """Beside a saddle, a weak direction can give a huge step that gains no more than a short.

        So a huge step is taken only if a second check asks for it too.
        """
        first = (state.nrestart == 0) & (cast(Check, state.check).repeats == 0)
        return first & (_reach(state.point.x, direction.d) < 1 / _HUGE)

    def follow(self, state: DescentState, s: Array) -> DescentState:
        """A check's step may be of any length, but its search begins within the sizes."""
        state = super().follow(state, s)
        return replace(state, search=state.search.within(_reach(state.point.x, state.search.d)))


def _may_level(state: DescentState) -> Array:
    return cast(DivergenceMonitor, state.monitor).may_level


def _sizes(x: Array) -> Array:
    return xp.maximum(xp.abs(x), 1)


def _reach(x: Array, d: Array) -> Array:
    """The α at which αd changes some variable by its size."""
    return divide(1.0, max_norm(d / _sizes(x)))

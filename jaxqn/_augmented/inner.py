"""The ordinary solver, as the subproblems of the augmented Lagrangian need it."""

import dataclasses
from typing import ClassVar, cast

from jax import Array

from jaxqn._bounds import Box
from jaxqn._core.arithmetic import dot
from jaxqn._core.control import rarely, while_loop
from jaxqn._core.engine import xp
from jaxqn._descent import QuasiNewton
from jaxqn._descent.search import Direction
from jaxqn._descent.state import DescentState
from jaxqn._line_search import Line
from jaxqn._objectives.rows import Duals

# A step jams if a bound cuts it to this share, and its projection is no descent.
_JAMMED = 0.1

# Each round holds all the variables that the last step took past a bound, so a few are enough.
_ROUNDS = 10


@dataclasses.dataclass(frozen=True)
class Inner(QuasiNewton):
    may_crawl: ClassVar[bool] = False  # only the last subproblem is worth a check

    def line_along(
        self, state: DescentState, direction: Direction, alpha: Array, units_unknown: Array
    ) -> tuple[Direction, Line, Array]:
        """The rows' rounding is noise in a subproblem, however small its value."""
        if isinstance(state.feasible, Box):
            step = alpha * direction.d
            freed = lambda: (state.direction(self._unjammed(state, step)), xp.ones_like(alpha))
            direction, alpha = rarely(_jams(state, step), freed, (direction, alpha))
        direction, line, alpha = super().line_along(state, direction, alpha, units_unknown)
        noise = xp.maximum(line.noise, cast(Duals, state.duals).rounding)
        return direction, line._replace(noise=noise), alpha

    def _unjammed(self, state: DescentState, step: Array) -> Array:
        """A penalty couples its variables so strongly that one bound would change at a time.

        So those that the step takes past a bound go to it, and H acts on the others (Bertsekas).
        """
        box, x, g = cast(Box, state.feasible), state.point.x, state.gradient
        to_bound = (1 + 4 * state.setup.eps) * (xp.where(g < 0, box.upper, box.lower) - x)

        def hold(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            d, held, rounds = carry
            held = held | (box.blocks(x, d) & (g * d < 0))
            own = -self.method.apply(state.memory, xp.where(held, 0, g))
            return xp.where(held, to_bound, box.inward(x, own)), held, rounds + 1

        jammed = lambda carry: _jams(state, carry[0]) & (carry[2] < _ROUNDS)
        first = step, box.pressed(x, g), xp.int32(0)
        return while_loop(jammed, hold, first)[0]


def _jams(state: DescentState, step: Array) -> Array:
    box, x = cast(Box, state.feasible), state.point.x
    projected = xp.clip(step, box.lower - x, box.upper - x)
    return (box.max_alpha(x, step) < _JAMMED) & (dot(state.gradient, projected) > 0)

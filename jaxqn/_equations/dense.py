"""Steps from the Jacobian itself: Newton's, or Levenberg-Marquardt's if that is out of reach."""

import dataclasses
import math
from typing import ClassVar

from jax import Array

from jaxqn._core.arithmetic import divide, matmul, norm, select, two_norm
from jaxqn._core.control import branch
from jaxqn._core.engine import xp
from jaxqn._equations import decades, verdict
from jaxqn._equations.correction import EXPLAINED, Correction, in_roundings
from jaxqn._equations.search import RootSearch, Step, Tactic
from jaxqn._equations.state import RootState
from jaxqn._least_squares.sizes import Sizes
from jaxqn._linalg import trust_region
from jaxqn._linalg.factors import lu_factor, lu_solve, triangular_factor
from jaxqn._objectives.system import System

# W is recomputed only after the merit has fallen tenfold, or the changes of W could cycle.
_RENEWAL = math.log(10)

# The longest first step, in sizes of each variable.
_FIRST_RADIUS = 100.0

# If J is singular to rounding, noise moves x by about 1/√n of its size, and seldom by less than
# this part of that.
_VAGUE = 1 / 32


@dataclasses.dataclass(frozen=True)
class Dense:
    name: ClassVar[str] = "Newton's method"
    has_descent: ClassVar[bool] = False  # a tactic of its own
    shortens: ClassVar[bool] = False  # a rejected step, instead of planning another
    # A step that leaves less than this share of the merit, and only a few roundings, is the last.
    decisive: ClassVar[float] = 0.0
    noise_cost: ClassVar[int] = 1  # in evaluations, each of which includes J
    scatter_cost: ClassVar[int] = 1
    iterates_to: ClassVar[float] = -math.log(10)  # the level at which Newton's method takes over

    def start(self, x: Array) -> Sizes:
        return Sizes.unknown(x)

    def plan(
        self, state: RootState, system: System, x: Array, r: Array
    ) -> tuple[RootSearch, Array]:
        """The search with its step from x, and the evaluations beyond that of r and J."""
        search, feasible = state.search, state.feasible
        J = system.jacobian(feasible.off_zero_bounds(x))
        scaled = _scaled(search, J, x, r, verdict.floor(state, x, stalled=False), system.eps)
        search = select(search.is_guarded, scaled, search)
        # The merit's weights suit x, and not a trial that is decades away.
        distances = decades.sizes(feasible, x)
        rows = matmul(xp.abs(J), distances)
        local = distances, 1 / xp.where(rows > 0, rows, 1)
        size, weights = select(
            search.is_in(Tactic.DECADES), local, (search.own.now, search.weights)
        )
        b = weights * search.counted(r)
        merit = two_norm(b)
        # In these variables a step of length 1 changes x by `unit`, and b has length 1.
        A, b, unit = weights[:, None] * J * size[None], divide(b, merit), merit * size
        radius = xp.where(search.radius < xp.inf, search.radius, _FIRST_RADIUS * x.size**0.5)

        newton = -xp.linalg.solve(A, b)
        inside = ~xp.any(feasible.blocks(x, unit * newton) & (feasible.active(x) != 0))
        damped = search.is_guarded & ~((merit * norm(newton) <= radius) & inside)

        def gain(z: Array) -> Array:
            Az = matmul(A, z)
            return -xp.sum(Az * (2 * b + Az))

        def levenberg_marquardt() -> Array:
            g = matmul(b, A)
            free = ~feasible.pressed(x, g)
            R, g = triangular_factor(xp.where(free[:, None], A.T, 0)), xp.where(free, g, 0)
            no = xp.bool_(False)
            z = trust_region.solve(R, xp.zeros_like(R), g, radius / merit, no).d
            # No step in the region gains more than z, unless squaring J has lost its digits.
            shortened = newton * (radius / merit / norm(newton))
            return xp.where(inside & (gain(shortened) > 2 * gain(z)), shortened, z)

        z = branch(damped, levenberg_marquardt, lambda: newton)
        length = merit * norm(z)
        z = xp.where(feasible.blocks(x, unit * z), (feasible.project(x + unit * z) - x) / unit, z)
        step = Step(unit * z, gain(z), length, damped)
        return search._replace(step=step, radius=radius), xp.int32(0)

    def correct(
        self, state: RootState, system: System, x: Array, r: Array, errors: Array
    ) -> tuple[Correction, RootSearch, Array]:
        """From samples of the `errors` in r. With the evaluations beyond that of r and J."""
        search, noise = state.search, state.search.noise[:, None]
        J = system.jacobian(state.feasible.off_zero_bounds(x))
        # A variable's rounding is the least change in it that shows above an equation's noise.
        shows = (J != 0) & (noise > 0)
        rounding = xp.min(xp.where(shows, noise / xp.abs(J), xp.inf), axis=0)

        A = search.weights[:, None] * J
        lu, pivots = lu_factor(A)
        # A pivot of 0 becomes one of rounding's size, as in inverse iteration.
        least = system.eps * xp.max(xp.abs(A), axis=0)
        lu = lu + xp.diag(xp.where(xp.diagonal(lu) == 0, xp.where(least > 0, least, 1), 0))
        solved = lu_solve((lu, pivots), (search.weights * xp.vstack([-r, errors])).T).T
        finite = xp.all(xp.isfinite(solved))
        solved = xp.where(finite, solved, 0)
        d, strays = solved[0], solved[1:]
        length, spread, size = (in_roundings(v, rounding) for v in (d, strays, x / x.size**0.5))
        singular = (spread > size / 4) & (length <= EXPLAINED * spread)
        flags = finite, singular | ~finite, (spread > _VAGUE * size) | ~finite, xp.bool_(False)
        return Correction(d, strays, rounding, *flags), search, xp.int32(0)


def _scaled(
    search: RootSearch, J: Array, x: Array, r: Array, floor: Array, eps: float
) -> RootSearch:
    """With sizes for x, and if it is time, the weights that give the rows of J one size."""
    size = xp.where(search.own.now > 0, search.own.now, xp.where(x == 0, 1, xp.abs(x)))
    rows = matmul(xp.abs(J), size) + xp.abs(r)
    due = (search.level < search.weighed - _RENEWAL) & xp.all(rows < xp.inf)
    weights = xp.where(due & (rows > 0), 1 / rows, search.weights)
    columns = matmul(weights, xp.abs(J))
    sizes = search.own.at(x, two_norm(weights * r), columns, xp.bool_(False))
    return search._replace(
        weights=weights,
        weighed=xp.where(due, search.level, search.weighed),
        noise=xp.maximum(search.ignored / verdict.ZERO, eps * matmul(xp.abs(J), xp.abs(x) + floor)),
        own=sizes,
    )

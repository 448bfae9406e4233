"""Steps from the Jacobian itself: Newton's, or Levenberg-Marquardt's if that is out of reach."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, cast

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, norm, select, two_norm
from jaxqn._core.control import branch
from jaxqn._core.engine import xp
from jaxqn._equations import decades, verdict
from jaxqn._equations.correction import EXPLAINED, Correction, in_roundings
from jaxqn._equations.search import RootSearch, Step, Tactic
from jaxqn._equations.state import RootState
from jaxqn._least_squares.sizes import Sizes
from jaxqn._linalg import trust_region
from jaxqn._linalg.factors import triangular_factor
from jaxqn._objectives.system import System
from jaxqn._sparse import Full, Jacobian

# W is recomputed only after the merit has fallen tenfold, or the changes of W could cycle.
_RENEWAL = math.log(10)

# The longest first step, in sizes of each variable.
_FIRST_RADIUS = 100.0

# If J is singular to rounding, noise moves x by about 1/√n of its size, and seldom by less than
# this part of that.
_VAGUE = 1 / 32

# Or Az = b, for a b of size 1, has terms whose rounding is this large.
_CANCELLED = 0.25


class Model(NamedTuple):
    """The least ‖Az + b‖ in the `free` variables, within the radius. b has length 1."""

    A: Jacobian
    b: Array
    free: Array
    radius: Array

    def gain(self, z: Array) -> Array:
        Az = self.A.times(z)
        return -xp.sum(Az * (2 * self.b + Az))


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

    def jacobian(self, system: System, x: Array) -> Jacobian:
        return Full(system.jacobian(x))

    def newton(self, model: Model) -> Array:
        return -xp.linalg.solve(cast(Full, model.A).matrix, model.b)

    def is_damped(self, state: RootState) -> Any:
        """Whether even a short step of Newton's will not do."""
        return False

    def damped(self, state: RootState, model: Model, newton: Array, inside: Array) -> Array:
        A, b, free, radius = model
        moving = A.scaled(xp.ones_like(b), free.astype(b.dtype))
        R = triangular_factor(cast(Full, moving).matrix.T)
        g, no = moving.combination(b), xp.bool_(False)
        z = trust_region.solve(R, xp.zeros_like(R), g, radius, no).d
        # No step in the region gains more than z, unless squaring J has lost its digits.
        shortened = newton * (radius / norm(newton))
        return xp.where(inside & (model.gain(shortened) > 2 * model.gain(z)), shortened, z)

    def plan(
        self, state: RootState, system: System, x: Array, r: Array
    ) -> tuple[RootSearch, Array]:
        """The search with its step from x, and the evaluations beyond that of r and J."""
        search, feasible = state.search, state.feasible
        J = self.jacobian(system, feasible.off_zero_bounds(x))
        scaled = _scaled(search, J, x, r, verdict.floor(state, x, stalled=False), system.eps)
        search = select(search.is_guarded, scaled, search)
        # The merit's weights suit x, and not a trial that is decades away.
        distances = decades.sizes(feasible, x)
        rows = J.absolute().times(distances)
        local = distances, 1 / xp.where(rows > 0, rows, 1)
        size, weights = select(
            search.is_in(Tactic.DECADES), local, (search.own.now, search.weights)
        )
        b = weights * search.counted(r)
        merit = two_norm(b)
        # In these variables a step of length 1 changes x by `unit`, and b has length 1.
        A, b, unit = J.scaled(weights, size), divide(b, merit), merit * size
        radius = xp.where(search.radius < xp.inf, search.radius, _FIRST_RADIUS * x.size**0.5)

        model = Model(A, b, ~feasible.pressed(x, A.combination(b)), radius / merit)
        newton = self.newton(model)
        inside = ~xp.any(feasible.blocks(x, unit * newton) & (feasible.active(x) != 0))
        whole = (merit * norm(newton) <= radius) & inside
        damped = search.is_guarded & (~whole | self.is_damped(state))
        z = branch(damped, lambda: self.damped(state, model, newton, inside), lambda: newton)
        length = merit * norm(z)
        z = xp.where(feasible.blocks(x, unit * z), (feasible.project(x + unit * z) - x) / unit, z)
        step = Step(unit * z, model.gain(z), length, damped)
        return search._replace(step=step, radius=radius), xp.int32(0)

    def correct(
        self, state: RootState, system: System, x: Array, r: Array, errors: Array
    ) -> tuple[Correction, RootSearch, Array]:
        """From samples of the `errors` in r. With the evaluations beyond that of r and J."""
        search, J = state.search, self.jacobian(system, state.feasible.off_zero_bounds(x))
        # A variable's rounding is the least change in it that shows above an equation's noise.
        shown = lambda a, noise, _: xp.where((a != 0) & (noise > 0), abs(a) / noise, 0)
        rounding = 1 / J.mapped(shown, search.noise, x).column_maxima()
        A, probes = J.scaled(search.weights, xp.ones_like(x)), [xp.ones_like(x), arbitrary(x, 0)]
        solved = A.inverse()[0](xp.vstack([search.weights * xp.vstack([-r, errors]), *probes]).T).T
        terms, solved = A.absolute().times(xp.abs(solved[-1]) + xp.abs(solved[-2])), solved[:-2]
        search = search._replace(singular=~xp.all(system.eps * terms < _CANCELLED))
        finite = xp.all(xp.isfinite(solved))
        solved = xp.where(finite, solved, 0)
        d, strays = solved[0], solved[1:]
        length, spread, size = (in_roundings(v, rounding) for v in (d, strays, x / x.size**0.5))
        singular = (spread > size / 4) & (length <= EXPLAINED * spread)
        flags = finite, singular | ~finite, (spread > _VAGUE * size) | ~finite, xp.bool_(False)
        return Correction(d, strays, rounding, *flags), search, xp.int32(0)


def _scaled(
    search: RootSearch, J: Jacobian, x: Array, r: Array, floor: Array, eps: float
) -> RootSearch:
    """With sizes for x, and if it is time, the weights that give the rows of J one size."""
    size = xp.where(search.own.now > 0, search.own.now, xp.where(x == 0, 1, xp.abs(x)))
    absolute = J.absolute()
    rows = absolute.times(size) + xp.abs(r)
    due = (search.level < search.weighed - _RENEWAL) & xp.all(rows < xp.inf)
    weights = xp.where(due & (rows > 0), 1 / rows, search.weights)
    columns = absolute.combination(weights)
    sizes = search.own.at(x, two_norm(weights * r), columns, xp.bool_(False))
    return search._replace(
        weights=weights,
        weighed=xp.where(due, search.level, search.weighed),
        noise=xp.maximum(search.ignored / verdict.ZERO, eps * absolute.times(xp.abs(x) + floor)),
        own=sizes,
    )

"""Steps from the Jacobian itself: Newton's, or Levenberg-Marquardt's if that is out of reach."""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxqn._core.arithmetic import divide, matmul, norm, select, two_norm
from jaxqn._core.factors import triangular_factor
from jaxqn._core.lockstep import branch
from jaxqn._equations import decades, verdict
from jaxqn._equations.correction import EXPLAINED, Correction, in_roundings
from jaxqn._equations.course import Course, Stage, Step
from jaxqn._equations.system import System
from jaxqn._least_squares import trust_region
from jaxqn._least_squares.sizes import Sizes
from jaxqn._solver.state import QNState

# W is recomputed only after the merit has fallen tenfold, or the changes of W could cycle.
_RENEWAL = math.log(10)

# The longest first step, in sizes of each variable.
_FIRST_RADIUS = 100.0

# If J is singular to rounding, noise moves x by about 1/√n of its size, and seldom by less than
# this part of that.
_VAGUE = 1 / 8


@dataclasses.dataclass(frozen=True)
class Dense:
    name: ClassVar[str] = "Newton's method"
    has_descent: ClassVar[bool] = False  # a stage of its own
    shortens: ClassVar[bool] = False  # a rejected step, instead of planning another
    # A step that leaves less than this share of the merit, and only a few roundings, is the last.
    decisive: ClassVar[float] = 0.0
    noise_cost: ClassVar[int] = 1  # in evaluations, each of which includes J
    scatter_cost: ClassVar[int] = 1
    iterates_to: ClassVar[float] = -math.log(10)  # the level at which Newton's method takes over

    def start(self, x: Array) -> Sizes:
        return Sizes.unknown(x)

    def plan(self, state: QNState, system: System, x: Array, r: Array) -> tuple[Course, Array]:
        """The course with its step from x, and the evaluations beyond that of r and J."""
        course, feasible = state.memory, state.feasible
        J = system.jacobian(feasible.off_zero_bounds(x))
        scaled = _scaled(course, J, x, r, verdict.floor(state, x, stalled=False), system.eps)
        course = select(course.is_guarded, scaled, course)
        # The merit's weights suit x, and not a trial that is decades away.
        distances = decades.sizes(feasible, x)
        rows = matmul(jnp.abs(J), distances)
        local = distances, 1 / jnp.where(rows > 0, rows, 1)
        size, weights = select(course.is_in(Stage.DECADES), local, (course.own.now, course.weights))
        b = weights * course.counted(r)
        merit = two_norm(b)
        # In these variables a step of length 1 changes x by `unit`, and b has length 1.
        A, b, unit = weights[:, None] * J * size[None], divide(b, merit), merit * size
        radius = jnp.where(course.radius < jnp.inf, course.radius, _FIRST_RADIUS * x.size**0.5)

        newton = -jnp.linalg.solve(A, b)
        inside = ~jnp.any(feasible.blocks(x, unit * newton) & (feasible.active(x) != 0))
        damped = course.is_guarded & ~((merit * norm(newton) <= radius) & inside)

        def gain(z: Array) -> Array:
            Az = matmul(A, z)
            return -jnp.sum(Az * (2 * b + Az))

        def levenberg_marquardt() -> Array:
            g = matmul(b, A)
            free = ~feasible.binding(x, g) | (g == 0)
            R, g = triangular_factor(jnp.where(free[:, None], A.T, 0)), jnp.where(free, g, 0)
            no = jnp.bool_(False)
            z = trust_region.solve(R, jnp.zeros_like(R), g, radius / merit, no).d
            # No step in the region gains more than z, unless squaring J has lost its digits.
            shortened = newton * (radius / merit / norm(newton))
            return jnp.where(inside & (gain(shortened) > 2 * gain(z)), shortened, z)

        z = branch(damped, levenberg_marquardt, lambda: newton)
        length = merit * norm(z)
        z = jnp.where(feasible.blocks(x, unit * z), (feasible.project(x + unit * z) - x) / unit, z)
        step = Step(unit * z, gain(z), length, damped)
        return course._replace(step=step, radius=radius), jnp.int32(0)

    def correct(
        self, state: QNState, system: System, x: Array, r: Array, errors: Array
    ) -> tuple[Correction, Course, Array]:
        """From samples of the `errors` in r. With the evaluations beyond that of r and J."""
        course, noise = state.memory, state.memory.noise[:, None]
        J = system.jacobian(state.feasible.off_zero_bounds(x))
        # A variable's rounding is the least change in it that shows above an equation's noise.
        shows = (J != 0) & (noise > 0)
        rounding = jnp.min(jnp.where(shows, noise / jnp.abs(J), jnp.inf), axis=0)

        A = course.weights[:, None] * J
        lu, pivots = lu_factor(A)
        # A pivot of 0 becomes one of rounding's size, as in inverse iteration.
        least = system.eps * jnp.max(jnp.abs(A), axis=0)
        lu += jnp.diag(jnp.where(jnp.diagonal(lu) == 0, jnp.where(least > 0, least, 1), 0))
        solved = lu_solve((lu, pivots), (course.weights * jnp.vstack([-r, errors])).T).T
        finite = jnp.all(jnp.isfinite(solved))
        solved = jnp.where(finite, solved, 0)
        d, strays = solved[0], solved[1:]
        length, spread, size = (in_roundings(v, rounding) for v in (d, strays, x / x.size**0.5))
        singular = (spread > size / 4) & (length <= EXPLAINED * spread)
        flags = finite, singular | ~finite, (spread > _VAGUE * size) | ~finite, jnp.bool_(False)
        return Correction(d, strays, rounding, *flags), course, jnp.int32(0)


def _scaled(course: Course, J: Array, x: Array, r: Array, floor: Array, eps: float) -> Course:
    """With sizes for x, and if it is time, the weights that give the rows of J one size."""
    size = jnp.where(course.own.now > 0, course.own.now, jnp.where(x == 0, 1, jnp.abs(x)))
    rows = matmul(jnp.abs(J), size) + jnp.abs(r)
    due = (course.level < course.weighed - _RENEWAL) & jnp.all(rows < jnp.inf)
    weights = jnp.where(due & (rows > 0), 1 / rows, course.weights)
    columns = matmul(weights, jnp.abs(J))
    sizes = course.own.at(x, two_norm(weights * r), columns, jnp.bool_(False))
    return course._replace(
        weights=weights,
        weighed=jnp.where(due, course.level, course.weighed),
        noise=jnp.maximum(
            course.ignored / verdict.ZERO, eps * matmul(jnp.abs(J), jnp.abs(x) + floor)
        ),
        own=sizes,
    )

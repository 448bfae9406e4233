"""Steps from products with the Jacobian: Newton's by a cycle of GMRES, or else Gauss-Newton's."""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import divide, max_norm, norm, two_norm
from jaxqn._core.lockstep import branch, rarely
from jaxqn._equations import verdict
from jaxqn._equations.course import Course, Stage, Step
from jaxqn._equations.iteration import while_quick
from jaxqn._equations.system import NOISE_SAMPLES, System
from jaxqn._hessian import Map, gmres
from jaxqn._hessian.gmres import Recycled
from jaxqn._hessian.steihaug import steihaug
from jaxqn._solver.products import row_norms
from jaxqn._solver.state import QNState

# The share of the merit that a step may leave in the linear model.
_FORCING = 1e-3

# GMRES aims at no residual below this share of the noise, or of the tolerance.
_AIM = 0.02

# The samples of each row's norm. One within this factor of the median counts as equal
# to it, since weights that differ by chance would slow GMRES down.
ROW_SAMPLES, _ALIKE = 8, 8.0

# Conjugate gradients square the condition number, and may need this many iterations for a step.
_MOST_ITERATIONS = 1000


@dataclasses.dataclass(frozen=True)
class Krylov:
    weighs: bool  # r has units of its own, and not those of x
    has_descent: bool  # JAX has reverse mode for r

    name: ClassVar[str] = "Newton's method with GMRES"
    shortens: ClassVar[bool] = True
    decisive: ClassVar[float] = 0.1
    noise_cost: ClassVar[int] = NOISE_SAMPLES
    iterates_to: ClassVar[float] = -math.inf

    def start(self, x: Array) -> Recycled:
        return Recycled.none(x)

    def iterate(self, state: QNState, system: System, x: Array, r: Array) -> tuple[Course, Array]:
        """The course with a run of plain iterations as its step, and their number."""
        course, tol = state.memory, state.criteria.gtol

        def advance(x: Array, r: Array) -> tuple[Array, Array]:
            x = state.feasible.project(x + r)
            return x, system.residuals(x)

        target = jnp.maximum(verdict.BEST * two_norm(course.noise), 0 if tol is None else tol)
        budget = jnp.minimum(gmres.WIDTH, state.criteria.max_evals - state.nfev - 1)
        last, r, count = while_quick(advance, x, r, target, budget)
        return course._replace(step=Step.full(last - x + r), idle=course.idle + count), count

    def plan(self, state: QNState, system: System, x: Array, r: Array) -> tuple[Course, Array]:
        """The course with its step from x, and the number of evaluations and products."""
        course, site = state.memory, state.feasible.off_zero_bounds(x)
        push, spent = system.push(site), jnp.int32(1)
        if self.weighs:
            due = course.weighed == jnp.inf
            course = rarely(due, lambda: _weighed(course, push, x, system.eps), course)
            spent += jnp.where(due, ROW_SAMPLES, 0)
        budget = state.criteria.max_evals - state.nfev - spent - 1
        merit = course.merit(r)
        A, b = lambda v: course.weights * push(v), divide(course.weights * course.counted(r), merit)

        def newton() -> tuple[Course, Array]:
            least = two_norm(course.weights * course.noise) * jnp.all(course.ignored == 0)
            if (tol := state.criteria.gtol) is not None:
                least = jnp.maximum(least, tol * jnp.min(course.weights))
            target = jnp.clip(divide(_AIM * least, merit), _FORCING, 0.5)
            z, left, products = gmres.cycle(A, -b, course.own, target, budget)
            length = merit * norm(z)
            alpha = jnp.where(course.is_guarded, jnp.minimum(1, course.radius / length), 1)
            gain = (1 - norm(left) ** 2) * alpha * (2 - alpha)
            step = Step(alpha * merit * z, gain, alpha * length, alpha < 1)
            return course._replace(step=step, own=course.own.after(z)), products

        def descent() -> tuple[Course, Array]:
            pull = system.pull(site)
            g = pull(course.weights * b)
            free = ~state.feasible.binding(x, g)
            normal = lambda v: jnp.where(free, pull(course.weights * A(v)), 0)
            most = jnp.minimum(_MOST_ITERATIONS, (budget - 1) // 2)
            found = steihaug(normal, jnp.where(free, g, 0), course.radius / merit, _FORCING, most)
            step = Step(merit * found.d, 2 * found.gain, merit * norm(found.d), found.damped)
            return course._replace(step=step), 1 + 2 * found.products

        if not self.has_descent:
            course, products = newton()
        else:
            course, products = branch(course.is_in(Stage.DESCENT), descent, newton)
        return course, spent + products


def weights_of(push: Map, x: Array) -> Array:
    """Those that give the rows of J a norm of about 1."""
    rows = row_norms(push, x, ROW_SAMPLES)
    known = (rows > 0) & (rows < jnp.inf)
    middle = jnp.nan_to_num(jnp.nanmedian(jnp.where(known, rows, jnp.nan)), nan=1)
    return 1 / jnp.where(
        known & ((rows > _ALIKE * middle) | (rows < middle / _ALIKE)), rows, middle
    )


def _weighed(course: Course, push: Map, x: Array, eps: float) -> Course:
    weights, size = weights_of(push, x), max_norm(x)
    guess = eps * jnp.where(size > 0, size, 1) / weights
    noise = jnp.where(course.noise > 0, course.noise, guess)
    return course._replace(weights=weights, weighed=course.level, noise=noise)

"""Steps from products with the Jacobian: Newton's by a cycle of GMRES, or else Gauss-Newton's."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import divide, max_norm, norm, select, two_norm
from jaxqn._core.lockstep import branch, rarely
from jaxqn._equations import decades, scaling, verdict
from jaxqn._equations.correction import Correction
from jaxqn._equations.course import Course, Stage, Step
from jaxqn._equations.iteration import while_quick
from jaxqn._equations.resolving import Effort, corrections
from jaxqn._equations.system import NOISE_SAMPLES, System
from jaxqn._hessian import Map, gmres
from jaxqn._hessian.gmres import Progress, Recycled
from jaxqn._hessian.steihaug import steihaug
from jaxqn._solver.state import QNState

# The share of the merit that a step may leave in the linear model.
_FORCING = 1e-3

# GMRES aims at no residual below this share of the noise, or of the tolerance.
_AIM = 0.02

# Units may be to blame once a cycle leaves this share, or a correction takes this many products.
_SLOW, _MANY_PRODUCTS = 0.5, 1000

# From then on each step may take twice the products of the last, until it leaves this share.
_ENOUGH = 0.1

# Conjugate gradients square the condition number, and may need this many iterations for a step.
_MOST_ITERATIONS = 1000

# On a grid of n points in a line, a correction takes a few times n products.
_MOST_PRODUCTS = 100_000


class Units(NamedTuple):
    """Those in which GMRES works, and what it has learned in them."""

    sizes: Array  # of the variables
    recycled: Recycled
    amplification: Array  # ‖A⁻¹‖, as the last correction measured it
    effort: Array  # the products that the next step may take
    slow: Array  # so they are in doubt
    balanced: Array

    @classmethod
    def none(cls, x: Array) -> "Units":
        zero, no = jnp.zeros((), x.dtype), jnp.bool_(False)
        return cls(jnp.ones_like(x), Recycled.none(x), zero, jnp.int32(gmres.WIDTH), no, no)


@dataclasses.dataclass(frozen=True)
class Krylov:
    weighs: bool  # r has units of its own, and not those of x
    has_descent: bool  # JAX has reverse mode for r

    name: ClassVar[str] = "Newton's method with GMRES"
    shortens: ClassVar[bool] = True
    decisive: ClassVar[float] = 0.1
    noise_cost: ClassVar[int] = NOISE_SAMPLES
    scatter_cost: ClassVar[int] = 2 * NOISE_SAMPLES + 1
    iterates_to: ClassVar[float] = -math.inf

    def start(self, x: Array) -> Units:
        return Units.none(x)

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
        far, distances = course.is_in(Stage.DECADES), decades.sizes(state.feasible, x)
        local = 1 / distances
        if self.weighs:
            due = far | (course.weighed == jnp.inf)
            scaled = lambda v: push(jnp.where(far, distances, 1) * v)
            local = rarely(due, lambda: scaling.weights_of(scaled, x), local)
            course = select(due & ~far, _weighed(course, local, x, system.eps), course)
            spent += jnp.where(due, scaling.SAMPLES, 0)
        if self.has_descent:
            room = state.criteria.max_evals - state.nfev > spent + scaling.MOST_PRODUCTS
            due = course.own.slow & ~course.own.balanced & course.is_guarded & room
            balance = lambda: _balanced(course, push, system.pull(site), spent)
            course, spent = rarely(due, balance, (course, spent))
        weights, size = select(far, (local, distances), (course.weights, course.own.sizes))
        budget = state.criteria.max_evals - state.nfev - spent - 1
        merit = two_norm(weights * course.counted(r))
        A, b = lambda v: weights * push(size * v), divide(weights * course.counted(r), merit)

        def newton() -> tuple[Course, Array]:
            least = two_norm(course.weights * course.noise) * jnp.all(course.ignored == 0)
            if (tol := state.criteria.gtol) is not None:
                least = jnp.maximum(least, tol * jnp.min(course.weights))
            target = jnp.clip(divide(_AIM * least, merit), _FORCING, 0.5)
            target = jnp.where(far, _FORCING, target)
            effort = jnp.where(course.is_guarded, course.own.effort, gmres.WIDTH)
            (z, left, products, _), recycled = gmres.restarted(
                A,
                -b,
                course.own.recycled,
                lambda _: target,
                jnp.minimum(effort, budget),
                Progress.slowest(b),
            )
            length = merit * norm(z)
            alpha = jnp.where(course.is_guarded, jnp.minimum(1, course.radius / length), 1)
            gain = (1 - norm(left) ** 2) * alpha * (2 - alpha)
            step = Step(alpha * merit * size * z, gain, alpha * length, alpha < 1)
            slow = norm(left) > jnp.maximum(target, jnp.where(effort > gmres.WIDTH, _ENOUGH, _SLOW))
            effort = jnp.where(slow, jnp.minimum(2 * effort, _MOST_PRODUCTS), effort)
            effort = jnp.where((alpha < 1) | slow & (2 * products < effort), gmres.WIDTH, effort)
            own = course.own._replace(recycled=recycled, effort=effort, slow=course.own.slow | slow)
            return course._replace(step=step, own=own), products

        def descent() -> tuple[Course, Array]:
            pull = system.pull(site)
            g = size * pull(weights * b)
            free = ~state.feasible.binding(x, g)
            normal = lambda v: jnp.where(free, size * pull(weights * A(v)), 0)
            most = jnp.minimum(_MOST_ITERATIONS, (budget - 1) // 2)
            found = steihaug(normal, jnp.where(free, g, 0), course.radius / merit, _FORCING, most)
            d = merit * found.d
            step = Step(size * d, 2 * found.gain, merit * norm(found.d), found.damped)
            return course._replace(step=step), 1 + 2 * found.products

        if not self.has_descent:
            course, products = newton()
        else:
            course, products = branch(course.is_in(Stage.DESCENT), descent, newton)
        return course, spent + products

    def correct(
        self, state: QNState, system: System, x: Array, r: Array, errors: Array
    ) -> tuple[Correction, Course, Array]:
        """From samples of the `errors` in r. With the evaluations and products."""
        course, eps, own = state.memory, system.eps, state.memory.own
        weights, push = course.weights, system.push(state.feasible.off_zero_bounds(x))
        # One solve cannot resolve entries that are smaller than the rest by nearly all the digits.
        rounding = jnp.hypot(weights * course.noise, eps * x / own.sizes)
        rounding = jnp.maximum(rounding, eps**0.75 * two_norm(rounding) / x.size**0.5)

        most = jnp.where(own.slow | (not self.has_descent), _MOST_PRODUCTS, _MANY_PRODUCTS)
        room = state.criteria.max_evals - state.nfev - 2
        sides = -weights * r, weights * errors
        A = lambda v: weights * push(own.sizes * v)
        known = jnp.where(course.is_in(Stage.REFINE), own.amplification, 0)
        found = corrections(A, *sides, rounding, Effort(own.recycled, known, most, room), eps)
        unfinished = (found.products >= room) | (found.cut & (most < _MOST_PRODUCTS))
        flags = found.resolved, found.singular, found.vague, unfinished
        z, stray = own.sizes * found.z
        correction = Correction(z, stray, own.sizes * rounding, *flags)
        own = own._replace(slow=own.slow | found.cut, amplification=found.amplification)
        return correction, course._replace(own=own), found.products + 1


def _balanced(course: Course, push: Map, pull: Map, spent: Array) -> tuple[Course, Array]:
    weights, sizes, products = scaling.balanced(push, pull, course.weights)
    anew = course.entering(Stage.NEWTON)._replace(
        weights=weights, own=Units.none(sizes)._replace(sizes=sizes, slow=jnp.bool_(True))
    )
    course = select(jnp.any(sizes != 1), anew, course)
    return course._replace(own=course.own._replace(balanced=jnp.bool_(True))), spent + products


def _weighed(course: Course, weights: Array, x: Array, eps: float) -> Course:
    size = max_norm(x)
    guess = eps * jnp.where(size > 0, size, 1) / weights
    noise = jnp.where(course.noise > 0, course.noise, guess)
    own = select(course.own.balanced, Units.none(x), course.own)
    return course._replace(weights=weights, weighed=course.level, noise=noise, own=own)

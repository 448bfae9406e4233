"""Steps from products with the Jacobian: Newton's by a cycle of GMRES, or else Gauss-Newton's."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, max_norm, norm, select, two_norm
from jaxqn._core.control import branch, rarely
from jaxqn._core.engine import xp
from jaxqn._equations import decades, verdict
from jaxqn._equations.correction import Correction
from jaxqn._equations.iteration import while_quick
from jaxqn._equations.resolving import Effort, corrections
from jaxqn._equations.search import RootSearch, Step, Tactic
from jaxqn._equations.state import RootState
from jaxqn._linalg import Map, gmres, sinkhorn
from jaxqn._linalg.conjugate_gradients import steihaug
from jaxqn._linalg.gmres import Progress, Recycled
from jaxqn._objectives.model import NOISE_SAMPLES
from jaxqn._objectives.system import System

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
        zero, no = xp.zeros((), x.dtype), xp.bool_(False)
        return cls(xp.ones_like(x), Recycled.none(x), zero, xp.int32(gmres.WIDTH), no, no)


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

    def iterate(
        self, state: RootState, system: System, x: Array, r: Array
    ) -> tuple[RootSearch, Array]:
        """The search with a run of plain iterations as its step, and their number."""
        search, tol = state.search, state.criteria.gtol

        def advance(x: Array, r: Array) -> tuple[Array, Array]:
            x = state.feasible.project(x + r)
            return x, system.residuals(x)

        target = xp.maximum(verdict.BEST * two_norm(search.noise), 0 if tol is None else tol)
        budget = xp.minimum(gmres.WIDTH, state.criteria.max_evals - state.nfev - 1)
        last, r, count = while_quick(advance, x, r, target, budget)
        return search._replace(step=Step.full(last - x + r), idle=search.idle + count), count

    def plan(
        self, state: RootState, system: System, x: Array, r: Array
    ) -> tuple[RootSearch, Array]:
        """The search with its step from x, and the number of evaluations and products."""
        search, near = state.search, state.feasible.off_zero_bounds(x)
        push, spent = system.push(near), xp.int32(1)
        far, distances = search.is_in(Tactic.DECADES), decades.sizes(state.feasible, x)
        local = 1 / distances
        if self.weighs:
            due = far | (search.weighed == xp.inf)
            scaled = lambda v: push(xp.where(far, distances, 1) * v)
            local = rarely(due, lambda: sinkhorn.weights_of(scaled, x), local)
            search = select(due & ~far, _weighed(search, local, x, system.eps), search)
            spent += xp.where(due, sinkhorn.SAMPLES, 0)
        if self.has_descent:
            room = state.criteria.max_evals - state.nfev > spent + sinkhorn.MOST_PRODUCTS
            due = search.own.slow & ~search.own.balanced & search.is_guarded & room
            balance = lambda: _balanced(search, push, system.pull(near), spent)
            search, spent = rarely(due, balance, (search, spent))
        weights, size = select(far, (local, distances), (search.weights, search.own.sizes))
        budget = state.criteria.max_evals - state.nfev - spent - 1
        merit = two_norm(weights * search.counted(r))
        A, b = lambda v: weights * push(size * v), divide(weights * search.counted(r), merit)

        def newton() -> tuple[RootSearch, Array]:
            least = two_norm(search.weights * search.noise) * xp.all(search.ignored == 0)
            if (tol := state.criteria.gtol) is not None:
                least = xp.maximum(least, tol * xp.min(search.weights))
            target = xp.clip(divide(_AIM * least, merit), _FORCING, 0.5)
            target = xp.where(far, _FORCING, target)
            effort = xp.where(search.is_guarded, search.own.effort, gmres.WIDTH)
            (z, left, products, _), recycled = gmres.restarted(
                A,
                -b,
                search.own.recycled,
                lambda _: target,
                xp.minimum(effort, budget),
                Progress.slowest(b),
            )
            length = merit * norm(z)
            alpha = xp.where(search.is_guarded, xp.minimum(1, search.radius / length), 1)
            gain = (1 - norm(left) ** 2) * alpha * (2 - alpha)
            step = Step(alpha * merit * size * z, gain, alpha * length, alpha < 1)
            slow = norm(left) > xp.maximum(target, xp.where(effort > gmres.WIDTH, _ENOUGH, _SLOW))
            effort = xp.where(slow, xp.minimum(2 * effort, _MOST_PRODUCTS), effort)
            effort = xp.where((alpha < 1) | slow & (2 * products < effort), gmres.WIDTH, effort)
            own = search.own._replace(recycled=recycled, effort=effort, slow=search.own.slow | slow)
            return search._replace(step=step, own=own), products

        def descent() -> tuple[RootSearch, Array]:
            pull = system.pull(near)
            g = size * pull(weights * b)
            free = ~state.feasible.binding(x, g)
            normal = lambda v: xp.where(free, size * pull(weights * A(v)), 0)
            most = xp.minimum(_MOST_ITERATIONS, (budget - 1) // 2)
            found = steihaug(normal, xp.where(free, g, 0), search.radius / merit, _FORCING, most)
            d = merit * found.z
            step = Step(size * d, 2 * found.gain, merit * norm(found.z), found.damped)
            return search._replace(step=step), 1 + 2 * found.products

        if not self.has_descent:
            search, products = newton()
        else:
            search, products = branch(search.is_in(Tactic.DESCENT), descent, newton)
        return search, spent + products

    def correct(
        self, state: RootState, system: System, x: Array, r: Array, errors: Array
    ) -> tuple[Correction, RootSearch, Array]:
        """From samples of the `errors` in r. With the evaluations and products."""
        search, eps, own = state.search, system.eps, state.search.own
        weights, push = search.weights, system.push(state.feasible.off_zero_bounds(x))
        # One solve cannot resolve entries that are smaller than the rest by nearly all the digits.
        rounding = xp.hypot(weights * search.noise, eps * x / own.sizes)
        rounding = xp.maximum(rounding, eps**0.75 * two_norm(rounding) / x.size**0.5)

        most = xp.where(own.slow | (not self.has_descent), _MOST_PRODUCTS, _MANY_PRODUCTS)
        room = state.criteria.max_evals - state.nfev - 2
        sides = -weights * r, weights * errors
        A = lambda v: weights * push(own.sizes * v)
        known = xp.where(search.is_in(Tactic.REFINE), own.amplification, 0)
        found = corrections(A, *sides, rounding, Effort(own.recycled, known, most, room), eps)
        unfinished = (found.products >= room) | (found.cut & (most < _MOST_PRODUCTS))
        flags = found.resolved, found.singular, found.vague, unfinished
        z, stray = own.sizes * found.z
        correction = Correction(z, stray, own.sizes * rounding, *flags)
        own = own._replace(slow=own.slow | found.cut, amplification=found.amplification)
        return correction, search._replace(own=own), found.products + 1


def _balanced(search: RootSearch, push: Map, pull: Map, spent: Array) -> tuple[RootSearch, Array]:
    weights, sizes, products = sinkhorn.balanced(push, pull, search.weights)
    anew = search.entering(Tactic.NEWTON)._replace(
        weights=weights, own=Units.none(sizes)._replace(sizes=sizes, slow=xp.bool_(True))
    )
    search = select(xp.any(sizes != 1), anew, search)
    return search._replace(own=search.own._replace(balanced=xp.bool_(True))), spent + products


def _weighed(search: RootSearch, weights: Array, x: Array, eps: float) -> RootSearch:
    size = max_norm(x)
    guess = eps * xp.where(size > 0, size, 1) / weights
    noise = xp.where(search.noise > 0, search.noise, guess)
    own = select(search.own.balanced, Units.none(x), search.own)
    return search._replace(weights=weights, weighed=search.level, noise=noise, own=own)

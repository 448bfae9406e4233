"""The Hessian at a minimum: which variables it holds for, and whether it can be inverted."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxqn._bounds import Box
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import barrier, divide, max_norm, norm, two_norm
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._core.status import succeeded
from jaxqn._implicit import support
from jaxqn._implicit.fits import Fit
from jaxqn._implicit.options import Implicit
from jaxqn._implicit.symmetry import Minimum, Valley, ignores
from jaxqn._linalg import Direct, Iterative, Map, Preconditioner, weak_curvature
from jaxqn._solver.state import QNState

# Up to here the factorisation costs under a millisecond.
_DIRECT_UP_TO = 64

# A dense method holds n² numbers already. Up to here the factorisation costs less than the
# thousands of iterations that conjugate gradients need on the problems that such a method suits.
_DIRECT_WITH_DENSE = 400

# A Newton step towards the minimum of x⁴ takes 5/9 off its curvature, and one of |x|³ a half.
_UNSTEADY = 0.25

# A variable with no curvature may be in a dead zone, as behind a ReLU. Look only this far.
_NEARBY = 0.0025

# Weak directions that f depends on are kept if a known answer is recovered with this error.
RESOLVED = 3e-3

# ∂g/∂θ has no component along a direction that f ignores. The error of x turns such a direction by
# about √eps, so a relative component of this many times √eps shows that f depends on it.
_LOST = 30


# A sparse factor leaves an iteration or two for each direction that is weaker than its ridge.
_WITH_FACTOR = 1000


class Hints(NamedTuple):
    """What the algorithm knows of how best to invert the Hessian."""

    dense: bool = False  # it holds a matrix of that size already
    preconditioner: Preconditioner | None = None
    factor: Callable[[], Map] | None = None  # makes a rough inverse from that of a sparse JᵀJ
    holds_jacobian: bool = False  # of a fit


class Hessian(NamedTuple):
    free: Array  # the variables that no bound holds
    solve: Callable[[Any], Any]  # of a pair, whose second part is empty except in a fit
    regular: Array  # `solve` gives the true derivative


def free_variables(state: QNState, x: Array, root_diagonal: Array) -> Array:
    """Those that no bound holds. A tolerance can end the solve just short of one that does."""
    g, scale = state.point.g, divide(1.0, root_diagonal)
    reach = xp.where((scale == 0) & (g != 0), -xp.sign(g) * xp.inf, -g * scale * scale)
    short = succeeded(state.status) & state.feasible.blocks(x, reach)
    return ~state.feasible.binding(state.point.x, g) & ~short


def nearby(
    state: QNState, x: Array, free: Array, root_diagonal: Array, exact: Array | float
) -> Array:
    """A point within the error of x: its last digits, and if x is to be `exact`, the Newton step
    of each variable by itself."""
    scale = divide(1.0, root_diagonal)
    return _shifted(state, x, free, -exact * state.point.g * scale * scale)


def _shifted(state: QNState, x: Array, free: Array, step: Array) -> Array:
    shift = min(4 * state.setup.eps, 1e-3) * x * arbitrary(x, 1) + step
    return barrier(state.feasible.project(x + xp.where(free, shift, 0)))


def steadiness(
    x: Array, free: Array, root_diagonal: Array, changed: Map, eps: float
) -> tuple[Array, Array]:
    """The variables with zero or unsteady curvature, and the scaled curvature that may be error.

    Scaling makes any curvature look like 1, even one that is rounding or is tending to 0. But such
    a curvature has `changed` at a point `nearby`.
    """
    scale = divide(1.0, root_diagonal)

    def without_the_worst(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # A variable whose own curvature changes by c shows in its neighbours' rows by up to √c.
        kept = carry[0]
        known = barrier(xp.where(kept, scale * arbitrary(x, 2), 0))
        change = xp.where(kept, scale * changed(known), 0)
        most = max_norm(change)
        worst = xp.abs(change) >= xp.maximum(_UNSTEADY, xp.minimum(most**0.75, most / 2))
        return kept & ~worst, change, xp.any(worst)

    first = (free & (root_diagonal != 0), xp.zeros_like(x), xp.bool_(True))
    kept, change, _ = while_loop(lambda carry: carry[2], without_the_worst, first)
    return free & ~kept, weak_curvature(eps, max_norm(change))


def invert(
    state: QNState,
    minimum: Minimum,
    product_at: Callable[[Array], Map],
    fit_in: Callable[[Array], Fit] | None,
    hints: Hints,
    options: Implicit,
) -> Hessian:
    """The inverse on the free variables, without the directions that f ignores."""
    x, g = minimum.x, state.point.g
    unbound = ~minimum.feasible.binding(state.point.x, g)
    solver = _solver(state, restricted(product_at(x), unbound), hints, options)
    free = free_variables(state, x, solver.root_diagonal)
    near = nearby(state, x, free, solver.root_diagonal, exactness(state))
    product_nearby = restricted(product_at(near), free)
    changed = lambda v: product_nearby(v) - solver.product(v)
    flat, weak = steadiness(x, free, solver.root_diagonal, changed, state.setup.eps)
    used = free & ~flat
    inverse = solver.inverse(used, weak)
    scaling, size = xp.where(used, solver.root_diagonal, 0), xp.abs(x) + state.progress.typical
    known = divide(arbitrary(x, 2), scaling)
    push = minimum.response(x, xp.zeros_like(x), xp.ones((), x.dtype))[1]
    reach = norm(scaling * size)
    if fit := fit_in and fit_in(used):
        rough = solver.own if hints.factor and isinstance(solver, Iterative) else None
        sharp = fit.solver(state, inverse, scaling, rough, hints.holds_jacobian, options)
        shifted = functools.partial(_shifted, state, x, used)
        by_fit = fit.is_steady(sharp, scaling, reach, shifted, exactness(state))
        inverse = inverse._replace(
            weak=xp.where(by_fit, 0, inverse.weak),
            ill_conditioned=inverse.ill_conditioned & ~by_fit,
        )

    def error(v: Array, test: Array) -> tuple[Array, Array]:
        """How far x is from the minimum, how rounding is amplified, the share of ∂g/∂θ·dθ that
        leaving out the weak directions would lose, and a known answer's error. The last two take
        the other directions out of the weak v, and give the root of the curvature that they added.
        """
        sides = (
            divide(exactness(state) * g, reach),
            minimum.eps * scaling * arbitrary(x, 4),
            divide(push, two_norm(divide(push, scaling))),
            product_nearby(known),
            solver.product(v),
        )
        b = lax.select_n(xp.minimum(test, 4), *sides)
        b = xp.where(used & inverse.ill_conditioned & inverse.found, b, 0)
        z = inverse.solve(b, test != 3)
        lost = divide(b - solver.product(z), scaling)
        wrong = xp.where(test == 2, lost, scaling * (z - xp.where(test == 3, known, 0)))
        total = xp.sum(xp.where(test < 4, wrong**2, z * b))
        return xp.where(test < 4, v, v - z), xp.sqrt(xp.abs(total))

    v, errors = lax.scan(error, inverse.weak, xp.arange(6, dtype=xp.int32))
    distance, uncertainty, lost, miss, _, impurity = errors
    valley = Valley(inverse.relax, scaling, size, uncertainty, divide(impurity, norm(scaling * v)))
    flat_ignored, weak_ignored = _ignored(state, _on(free, minimum), valley, flat, v)
    weak_ignored &= ~(lost > _LOST * minimum.eps**0.5)
    singular = xp.any(inverse.weak != 0)
    # If rounding leaves a direction uncertain, f may depend on the weak ones after all.
    dropped = weak_ignored & (uncertainty <= RESOLVED)
    kept = (miss <= RESOLVED) & ~(weak_ignored & singular)
    plain = inverse.found & (dropped | kept) & (distance <= RESOLVED)
    sound = flat_ignored & xp.all(xp.isfinite(solver.root_diagonal))
    if isinstance(minimum.feasible, Box):
        newton = lambda b: inverse.solve(xp.where(used & inverse.found, b, 0), xp.bool_(True))
        near = _shifted(state, x, used, xp.zeros_like(x))
        local = support.Local(free, scaling, product_at(x), newton)
        sound &= (exactness(state) == 0) | ~support.is_in_doubt(minimum, local, near)
    plain &= sound & ~by_fit if fit else sound
    solve = lambda b: inverse.solve(xp.where(used & plain, b, 0), dropped & singular & plain)
    if not fit:
        return Hessian(free, lambda sides: (solve(sides[0]), ()), plain)

    def solve_fit(sides: Any) -> Any:
        found, accurate = sharp.solve((xp.where(used, sides[0], 0), sides[1]), by_fit & sound)
        choose = lambda a, b: xp.where(by_fit, xp.where(accurate, a, xp.nan), b)
        return jax.tree.map(choose, found, fit.squares.eliminating(solve, sides))

    return Hessian(free, solve_fit, plain | (by_fit & sound))


def restricted(product: Map, keep: Array) -> Map:
    return lambda v: xp.where(keep, product(xp.where(keep, v, 0)), 0)


def _solver(state: QNState, product: Map, hints: Hints, options: Implicit) -> Direct | Iterative:
    x, setup = state.point.x, state.setup
    limit = _DIRECT_WITH_DENSE if hints.dense else _DIRECT_UP_TO
    direct = x.size <= limit if options.direct is None else options.direct
    if direct and not setup.layout.intact:
        return Direct(product, x, setup.eps)
    own = Preconditioner(hints.factor(), _WITH_FACTOR) if hints.factor else hints.preconditioner
    return Iterative(product, x, setup.eps, own, options.rtol, options.max_iter)


def exactness(state: QNState) -> Array:
    """1 if the solve went as far as the dtype allows, and 0 if it failed or had a tolerance."""
    return ((not state.criteria.has_tolerance) & succeeded(state.status)).astype(
        state.point.x.dtype
    )


def _on(free: Array, minimum: Minimum) -> Minimum:
    def response(x: Array, dx: Array, t: Array) -> tuple[Array, Array]:
        g, dg = minimum.response(x, dx, t)
        return xp.where(free, g, 0), xp.where(free, dg, 0)

    gradient = lambda x: xp.where(free, minimum.gradient(x), 0)
    return minimum._replace(gradient=gradient, response=response)


def _ignored(
    state: QNState, minimum: Minimum, valley: Valley, flat: Array, weak: Array
) -> tuple[Array, Array]:
    """Whether f ignores the flat variables, and whether it ignores the weak directions."""
    x, eps, root_diagonal, size = minimum.x, minimum.eps, valley.root_diagonal, valley.size
    # Both have a relative length of about 1 by that guess at the units. The Hessian gives another.
    scale = divide(1.0, max_norm(weak / size))
    extent = norm(root_diagonal * x) + xp.sqrt(xp.abs(state.point.f))
    measured = xp.where(extent > 0, divide(extent, norm(root_diagonal * (scale * weak))), 1)

    def is_ignored(is_weak: Array) -> Array:
        v = xp.where(is_weak, scale * weak, xp.where(flat, size * arbitrary(x, 3), 0))
        shortest = eps**0.6 * xp.where(is_weak, xp.minimum(measured, 1), 1)  # clear of rounding
        far = xp.maximum(measured, 1) / (16 * eps**0.5)
        return ignores(minimum, valley, v, shortest, xp.where(is_weak, far, _NEARBY))

    ignored = lax.map(is_ignored, xp.array([False, True]))
    return ignored[0], ignored[1]

"""Newton's step on the primal-dual equations, with the inertia of its matrix corrected."""

from typing import NamedTuple

from jax import Array

from jaxqn._core import rounding
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, indices, max_norm
from jaxqn._core.control import branch, rarely, while_loop
from jaxqn._core.engine import xp
from jaxqn._interior import barrier, hessian
from jaxqn._interior.iterate import Iterate, both_sides
from jaxqn._interior.state import InteriorState, Task
from jaxqn._interior.system import System
from jaxqn._linalg import Map
from jaxqn._objectives.constrained import Constrained

# Wächter and Biegler's schedule for δ, in units of f. It begins at the first and grows by the
# second, or else begins at the third times its last value and grows by the fourth.
_FIRST, _FIRST_GROWTH, _SHRINKING, _GROWTH = 1e-4, 100.0, 1 / 3, 8.0
_MOST = 1e16

# So many halvings of a step are far back.
_CUTS = 5

# A longer step, in sizes of x, means that the matrix is as good as singular.
_LONGEST = 1e3


class Direction(NamedTuple):
    step: Iterate
    change: Array  # of (∇f − Aᵀλ, c), in the linear model
    delta: Array
    found: Array
    is_cautious: Array  # δ may be larger than the inertia needs


def direction(state: InteriorState, problem: Constrained, is_stationary: Array) -> Direction:
    n, here, units, force = state.n, state.iterate, state.scales.units, state.scales.force
    held, sigma = state.limits.pinned | (state.crossover.sides != 0), here.sigma
    # A slack is eliminated by ds = −D(λ + dλ − pull). A row with no force on its slack drops out.
    used, D = xp.append(~held[:n], (held | (sigma > 0))[n:]), divide(1.0, sigma[n:])
    unbalanced = state.residuals.pushes - barrier.pull(state)
    violation = state.rows.c - here.v[n:] + state.softness * here.multipliers
    correcting, eps = state.is_at(Task.CORRECT), state.setup.eps
    violation = xp.where(correcting, state.search.correction.residual, violation)
    b = -xp.append(unbalanced[:n], violation + D * unbalanced[n:])
    noise = xp.append(state.residuals.slack[:n], state.residuals.room[n:])
    # The rounding of large equations would for ever disturb the small, so it counts as 0.
    met = (xp.abs(b) <= noise) & state.crossover.running & (state.counts.idle > 0) & ~is_stationary
    b, noise = xp.where(met, 0, b), xp.where(state.counts.idle > 0, 0, noise / rounding.ROUNDINGS)
    rest = None if state.K.structure.hessian else _rest_of_hessian(state, problem)

    softness = state.softness + barrier.lag(state)

    # The violation alone leaves most of x free, and the barrier would drive that far away.
    damping = xp.where(state.restoring, state.restoration.damping * state.level**0.25 * force, 0)

    def solved(system: System) -> tuple[Array, Array]:
        if not rest:
            return system.solve(b, eps**0.5, noise), xp.bool_(True)
        # At a stationary point b may have no part along a way down, but an arbitrary force has.
        probe = xp.where(indices(b.size) < n, divide(arbitrary(b, 0), system.scale), 0)
        check = lambda: system.solve_with(rest, probe, eps ** (1 / 4))[1]
        z, is_convex = system.solve_with(rest, b, eps ** (1 / 4))
        return z, rarely(is_stationary & is_convex, check, is_convex)

    def attempt(carry: tuple) -> tuple:
        delta = carry[0]
        added = xp.append(sigma[:n] + (delta + damping) / units[:n] / units[:n], -(D + softness))
        system = System.of(state, added, used)
        z, fine = branch(
            system.is_minimum, lambda: solved(system), lambda: (0 * b, xp.bool_(False))
        )
        short = max_norm(z[:n] / (units[:n] + xp.abs(state.point.x))) <= _LONGEST
        short |= delta >= force  # then it is the rows that ask for it
        last = xp.maximum(_SHRINKING * state.last_delta, eps**3 * force)
        first = xp.where(state.last_delta > 0, last, _FIRST * force)
        # The answer may just be far away, and this δ lets x grow as fast as is allowed.
        enough = max_norm(b[:n] * units[:n]) / (
            _LONGEST / 2 * (1 + max_norm(here.v[:n] / units[:n]))
        )
        first = xp.where(fine & (enough > 0), xp.minimum(first, enough), first)
        grown = delta * xp.where(state.last_delta > 0, _GROWTH, _FIRST_GROWTH)
        return xp.where(delta > 0, grown, first), delta, z, fine & short & xp.all(xp.isfinite(z))

    # A search that had to cut its step far back shows that the model holds only nearby.
    cut = (state.search.tries >= _CUTS) & ~state.crossover.running & ~is_stationary
    cautious = xp.clip(_GROWTH * state.delta, _FIRST * force, force)
    delta = xp.where(correcting, state.delta, xp.where(cut, cautious, 0))
    wrong = lambda carry: ~carry[3] & (carry[0] <= _MOST * force) & (carry[0] < xp.inf)
    _, delta, z, found = while_loop(wrong, attempt, (delta, delta, 0 * b, xp.bool_(False)))
    change = state.K.times(z) + (rest(z) if rest else 0)
    # Of two formulas for ds, the second cancels if D is large, and the first if D is small.
    loose = (sigma * units * units < force + xp.abs(state.residuals.pushes) * units)[n:]
    ds = violation + change[n:] - softness * z[n:], -D * (unbalanced[n:] - z[n:])
    dv = xp.append(z[:n], xp.where(loose & (D > 0), *ds))
    gaps = xp.where(here.z > 0, both_sides(dv), 0)
    dz = xp.where(here.z > 0, (here.mu - here.z * gaps) / here.gaps - here.z, 0)
    return Direction(
        Iterate(dv, -z[n:], gaps, dz, xp.zeros_like(here.mu)),
        change,
        delta,
        found,
        cut | correcting,
    )


def _rest_of_hessian(state: InteriorState, problem: Constrained) -> Map:
    """What a dense W has beyond the diagonal that stands in for it."""
    n, times = state.n, hessian.products(state, problem)
    rest = lambda v: times(v[None])[0] - state.K.diagonal[:n] * v
    return lambda z: xp.pad(rest(z[:n]), (0, z.size - n))

"""From near the answer to it: Newton's method with no barrier, and the active values held.

So variables end exactly on their bounds, and the rows that do not bind have a multiplier of 0. Each
step corrects the active set by what its linear model predicts (a primal-dual active-set method).
There is no line search: if the error stops falling, the solve retreats to the barrier's iterate.
"""

from jax import Array

from jaxqn._core.engine import xp
from jaxqn._interior.iterate import Iterate
from jaxqn._interior.newton import Direction
from jaxqn._interior.state import InteriorState, Task
from jaxqn._solver.state import replace

# A step towards μ = 0 closes an active gap, and half of one that bears no force.
_CLOSING = 0.4

# It retreats after so many steps that have not taken the least error down to this share.
_PATIENCE, _FALL = 5, 0.9


def begun(state: InteriorState, saved: Iterate, vouched: bool) -> InteriorState:
    """Its first step is the barrier's for μ = 0, which shows the active set."""
    crossover = state.crossover._replace(
        running=xp.bool_(True),
        vouched=xp.bool_(vouched),
        least_error=xp.full_like(saved.mu, xp.inf),
        saved=saved,
    )
    here = state.iterate._replace(mu=xp.zeros_like(saved.mu))
    return replace(state, crossover=crossover, iterate=here).counting(idle=0)


def warm(state: InteriorState, saved: Iterate) -> InteriorState:
    """At a point that is near the answer already. What is at a limit, or beyond one, is held."""
    (values, _, room, *_), limits = state.residuals, state.limits
    below, above = limits.gaps(values) <= xp.where(xp.arange(room.size) < state.n, 0, room)[None]
    sides = xp.where(below, -1, xp.where(above, 1, xp.zeros_like(values)))
    state = begun(state, saved, vouched=False)
    here = _held(state, sides, values, state.iterate.multipliers)
    return replace(state, iterate=here, crossover=state.crossover._replace(sides=sides))


def watched(state: InteriorState, error: Array) -> InteriorState:
    """At a new iterate."""
    fallen = error < _FALL * state.crossover.least_error
    least = xp.where(fallen, error, state.crossover.least_error)
    idle = xp.where(fallen, 0, state.counts.idle + 1)
    state = replace(state, crossover=state.crossover._replace(least_error=least))
    task = xp.where(idle >= _PATIENCE, Task.RETREAT.value, Task.PLAN.value)
    return state.counting(idle=idle).next(task)


def is_settled(state: InteriorState) -> Array:
    """Whether the inertia has covered every way down: none starts from a value that is held."""
    weak = (state.crossover.sides != 0) & (xp.abs(state.residuals.pushes) <= state.residuals.slack)
    return state.crossover.vouched | ~xp.any(weak & ~state.limits.pinned)


def stepped(state: InteriorState, found: Direction) -> InteriorState:
    """With its next trial."""
    (step, change, *_), here, r, n = found, state.iterate, state.residuals, state.n
    limits, old = state.limits, state.crossover.sides
    alpha = xp.minimum(xp.ones_like(here.mu), state.max_alpha(step.v[:n]))
    multipliers = here.multipliers + alpha * step.multipliers
    values = r.values + alpha * xp.append(step.v[:n], change[n:])
    pushes = xp.append(r.pushes[:n] + alpha * change[:n], multipliers)
    gaps = limits.gaps(values)
    closing = (here.z > 0) & (step.gaps < -_CLOSING * here.gaps) & (alpha == 1)
    below, above = closing | (gaps < -r.room[None])
    caught = xp.where(below & ~(above & (gaps[1] < gaps[0])), -1, xp.where(above, 1, 0 * values))
    released = old * pushes > xp.where(state.crossover.vouched, r.slack, -r.slack)
    sides = xp.where(limits.pinned, 0, xp.where(old == 0, caught, xp.where(released, 0, old)))
    # A free value within rounding of a limit goes onto it too.
    near = xp.where(gaps[0] <= r.room, limits.lower, limits.upper)
    values = xp.where(xp.min(gaps, axis=0) <= r.room, near, values)
    same = xp.all(sides == old) & xp.all(here.z == 0)
    search = state.search._replace(step=step, alpha=alpha, change=change, is_newtons=same)
    state = replace(state, search=search, crossover=state.crossover._replace(sides=sides))
    return replace(state, pending=_held(state, sides, values, multipliers)).next(Task.STEP)


def _held(state: InteriorState, sides: Array, values: Array, multipliers: Array) -> Iterate:
    limits = state.limits
    v = xp.where(sides < 0, limits.lower, xp.where(sides > 0, limits.upper, limits.clip(values)))
    return Iterate.at(v, xp.where((limits.pinned | (sides != 0))[state.n :], multipliers, 0))

"""The line search of the barrier problem: backtracking, with second-order corrections."""

from jax import Array

from jaxqn._core import rounding
from jaxqn._core.arithmetic import dot, finite, select
from jaxqn._core.engine import xp
from jaxqn._interior import barrier
from jaxqn._interior.filter import ARMIJO
from jaxqn._interior.iterate import Iterate
from jaxqn._interior.newton import Direction
from jaxqn._interior.state import Correction, InteriorState, Search, Task
from jaxqn._solver.state import replace

# So many iterations in a row with no progress are a stall, as is a search that fails.
IDLE = 8

# It fails below this α, and corrects a step at most so often, as in Wächter and Biegler.
_SHORTEST, _CORRECTIONS = 5e-7, 4

# An iteration makes progress if θ falls by this share. Or φ may fall, but with at least this α.
_PROGRESS = 1e-2


def begin(state: InteriorState, found: Direction) -> InteriorState:
    """With the first trial along a new direction, or with the corrected one."""
    step, here, correcting = found.step, state.iterate, state.is_at(Task.CORRECT)
    alpha = xp.minimum(here.reach(here.gaps, step.gaps), state.max_alpha(step.v[: state.n]))
    off = barrier.violation(state, here, state.rows.c)
    slope = barrier.slope(state, step, found.change[state.n :])
    none = Correction(off, alpha, xp.full_like(alpha, xp.inf), xp.int32(0))
    fresh = Search(step, alpha, slope, xp.int32(0), none, found.change, xp.bool_(True))
    again = state.search._replace(correction=state.search.correction._replace(alpha=alpha))
    search, pending = select(correcting, again, fresh), here.after(step, alpha, state.limits)
    task = xp.where(correcting, Task.CORRECTED.value, Task.STEP.value)
    return replace(state, search=search, pending=pending).next(task)


def judge(state: InteriorState, f: Array, c: Array, usable: Array) -> tuple[Array, InteriorState]:
    """Whether the pending trial is accepted. If not, the state has the next, or a task."""
    (step, alpha, slope, tries, *_), trial = state.search, state.pending
    here = barrier.merit(state, state.iterate, state.point.f, state.rows.c)
    there, noise = barrier.merit(state, trial, f, c), _noise(state, here.phi)
    fits, filter = state.filter.judge(here, there, alpha, slope, noise, state.scales.force)
    fits = xp.where(state.restoring, there.phi <= here.phi + ARMIJO * alpha * slope + noise, fits)
    accepted = usable & (fits | xp.all(xp.abs(step.v) <= 4 * state.residuals.room))
    nearer = ~state.restoring & (there.theta < (1 - _PROGRESS) * here.theta)
    lower = (there.phi < here.phi - noise) & (
        (alpha >= _PROGRESS) | (here.theta == 0) | state.restoring
    )
    lower &= ~state.is_last_aim | (there.phi < here.phi - _PROGRESS * xp.abs(here.phi))
    damping = xp.minimum(state.restoration.damping * xp.where(tries > 0, 8.0, 1 / 3), 1)
    taken = replace(state, filter=filter, restoration=state.restoration._replace(damping=damping))
    taken = taken.counting(idle=xp.where(nearer | lower, 0, state.counts.idle + 1))

    # The rows' curvature may be all that spoils a first trial.
    residual, reached, theta, count = state.search.correction
    helps = xp.where(count == 0, there.theta >= here.theta, there.theta < (1 - _PROGRESS) * theta)
    corrects = usable & helps & (tries == 0) & (count < _CORRECTIONS) & (there.theta > 0)
    corrects &= ~state.restoring
    residual = reached * residual + barrier.violation(state, trial, c)
    correction = Correction(residual, reached, there.theta, count + 1)
    alpha, tries = xp.where(corrects, alpha, alpha / 2), xp.where(corrects, tries, tries + 1)
    search = state.search._replace(alpha=alpha, tries=tries, correction=correction)
    failed = (alpha < _SHORTEST) & ~corrects
    task = xp.where(
        corrects, Task.CORRECT.value, xp.where(failed, Task.PLAN.value, Task.STEP.value)
    )
    pending: Iterate = state.iterate.after(step, alpha, state.limits)
    refused = replace(state, search=search, pending=pending).next(task)
    return accepted, select(
        accepted, taken, refused.counting(idle=xp.where(failed, IDLE, state.counts.idle))
    )


def _noise(state: InteriorState, phi: Array) -> Array:
    """In φ: its own rounding, and what that of x and of the rows does to it."""
    r, n = state.residuals, state.n
    off = xp.abs(barrier.violation(state, state.iterate, state.rows.c)) + r.room[n:]
    forces = xp.where(state.restoring, off / state.softness, xp.abs(state.iterate.multipliers))
    moved = dot(finite(r.pulls), r.room[:n]) + dot(forces, r.room[n:])
    return rounding.ROUNDINGS * state.setup.eps * xp.abs(phi) + moved

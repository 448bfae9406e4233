"""When the interior-point method ends, and with which status."""

from jax import Array

from jaxqn._core import rounding
from jaxqn._core.arithmetic import dot, finite, indices, max_norm, norm, select, two_norm
from jaxqn._core.engine import xp
from jaxqn._core.status import Status
from jaxqn._descent.divergence import has_died_away
from jaxqn._interior import barrier, crossover
from jaxqn._interior.iterate import Iterate
from jaxqn._interior.newton import Direction
from jaxqn._interior.state import InteriorState, Task
from jaxqn._solver import termination
from jaxqn._solver.state import replace

# A variable diverges if it is this many times its start, and its last step added this share.
_FAR, _ONWARDS = 10.0, 1e-3

# Along a flat direction, rounding may keep the steps going one way for so many iterations.
_IDLE = 4

# Tries to leave a saddle.
_ESCAPES = 3


def on_arrival(state: InteriorState, before: InteriorState) -> Array:
    """The status that needs no new step."""
    solving = ~state.restoring & state.duals.are_met  # type: ignore[union-attr]
    grown = termination.has_grown(state, rounding.far(state.setup.eps))
    if state.weight is not None:  # huge residuals may need an x that grows as much
        grown &= state.weight >= 1
    ran_off = state.setup.algorithm.may_level and _has_run_off(state, before)
    return termination.first_that_holds(
        (solving & _meets_tolerance(state, before), Status.CONVERGED),
        (~state.restoring & termination.is_unbounded(state), Status.UNBOUNDED),
        (grown | (solving & ran_off), Status.DIVERGED),
    )


def is_stationary(state: InteriorState) -> Array:
    """Multipliers so large that their rounding would hide f prove nothing, as at a cusp."""
    r, (units, force, *_) = state.residuals, state.scales
    pulls = xp.where(r.are_pressed(state.limits)[: state.n], 0, r.pulls)
    sound = max_norm(pulls * units[: state.n]) * state.setup.eps ** (2 / 3) <= force
    return (r.error(state.limits, state.scales) == 0) & sound


def after_direction(state: InteriorState, found: Direction, stationary: Array) -> InteriorState:
    """A stationary point is an answer if its inertia is right, and Newton's steps gain no more.

    An ill-conditioned problem has residuals of rounding's size while its steps still lead one
    way. Steps that come from noise do not.
    """
    n, (units, _, _, seen, _), eps = state.n, state.scales, state.setup.eps
    dx, crossing = found.step.v[:n], state.crossover.running
    felt = xp.abs(dx) > 4 * state.residuals.room[:n] + eps ** (2 / 3) * seen * units[:n]
    new, last = (xp.where(felt, v / units[:n], 0) for v in (dx, state.search.step.v[:n]))
    onwards = dot(new, last) > norm(new) * norm(last) / 2
    leads_on = xp.any(felt) & (onwards | ~state.search.is_newtons)
    x, level = state.point.x, _is_level(state, dx)
    final = stationary & (~leads_on | (level & (state.counts.idle >= _IDLE))) & found.found
    final &= ~crossing | (crossover.is_settled(state) & xp.all(state.iterate.z == 0))
    size = max_norm((xp.abs(x) + xp.abs(dx)) / units[:n])
    zooms = final & ~state.restoring & _is_hidden(state, size)
    state, final = select(zooms, _zoomed(state, size), state), final & ~zooms
    final = xp.where(state.restoring, _is_least_violation(state, found), final)
    saddle = final & (found.delta > 0) & state.setup.check
    escapes = saddle & (state.counts.escapes < _ESCAPES)
    minimum, deepest = final & ~saddle, state.is_last_aim
    landed = _landed(state)
    lands = minimum & ~state.restoring & xp.any(landed.v != state.iterate.v)
    status = termination.first_that_holds(
        (minimum & ~state.restoring & ~lands, state.at_rounding),
        (minimum & deepest, Status.INFEASIBLE),
        (~crossing & ((saddle & ~escapes) | ~found.found), Status.LINE_SEARCH_FAILED),
    )
    task = xp.where(saddle | ~found.found, Task.RETREAT.value, state.task)
    task = xp.where(minimum, Task.RESTORE.value, xp.where(escapes, Task.ESCAPE.value, task))
    last_delta = xp.where(found.delta > 0, found.delta, state.last_delta)
    state = replace(state, status=status, delta=found.delta, last_delta=last_delta)
    return select(lands, replace(state, pending=landed).next(Task.LAND), state.next(task))


def _is_level(state: InteriorState, dx: Array) -> Array:
    """Whether a step changes f by only its rounding. An f near 0 rounds as its typical terms do."""
    (x, f, g, _), scales, eps = state.point, state.scales, state.setup.eps
    terms = two_norm(finite(g) * x) + scales.force * scales.seen**2
    return xp.abs(dot(finite(g), dx)) <= rounding.value_noise(f, eps) + eps * terms


def _is_hidden(state: InteriorState, size: Array) -> Array:
    """Whether an answer of this size, in units, lies under the floors of rounding, and is not 0."""
    eps, largest = state.setup.eps, max_norm(state.point.x)
    zero = (
        float(xp.finfo(size.dtype).tiny) / eps if state.loss else eps**1.5 * state.progress.typical
    )
    hidden = size < eps ** (1 / 3) * state.scales.seen
    return hidden & (largest > zero) & (state.counts.failed_zooms == 0)


def _zoomed(state: InteriorState, size: Array) -> InteriorState:
    """It goes on with floors for that size."""
    crossover = state.crossover._replace(least_error=xp.full_like(size, xp.inf))
    scales = state.scales._replace(seen=size, zoom=size)
    return replace(state, scales=scales, crossover=crossover).counting(idle=0)


def _landed(state: InteriorState) -> Iterate:
    """Where the barrier has had to finish alone, the variables that it holds are a hair inside."""
    r, limits, here = state.residuals, state.limits, state.iterate
    held = r.are_pressed(limits) & (xp.abs(r.pushes) > r.slack) & (indices(here.v.size) < state.n)
    return here._replace(v=xp.where(held, xp.where(r.pushes > 0, *limits[:2]), here.v))


def _is_least_violation(state: InteriorState, found: Direction) -> Array:
    """Whether neither the step nor the barrier's gap leaves anything to gain, beyond rounding.

    The least violation is seldom at one point, so its KKT conditions would settle too slowly.
    """
    n, here, share = state.n, state.iterate, state.setup.eps ** (2 / 3)
    off, room = barrier.violation(state, here, state.rows.c), state.residuals.room[n:]
    squares = lambda off: xp.sum(xp.maximum(xp.abs(off) - room, 0) ** 2 / state.softness)
    now, then = squares(off), squares(off + found.change[n:] - found.step.v[n:])
    gap = xp.sum(here.z * here.gaps)
    return found.found & ~found.is_cautious & (then >= (1 - share) * now) & (gap < share * now)


def _meets_tolerance(state: InteriorState, before: InteriorState) -> Array:
    """Only where each multiplier belongs to a row at its limit."""
    r, n, (_, ftol, xtol, *_), met = state.residuals, state.n, state.criteria, xp.bool_(False)
    whole = before.is_at(Task.STEP) & state.crossover.running & (state.progress.alpha == 1)
    if state.gtol is not None:
        met |= state.progress.grad_norm <= state.gtol
    if ftol is not None:
        met |= whole & (xp.abs(state.point.f - before.point.f) <= ftol * xp.abs(state.point.f))
    if xtol is not None:
        sizes = xp.abs(state.point.x) + state.scales.seen * state.scales.units[:n]
        met |= whole & (max_norm((state.point.x - before.point.x) / sizes) <= xtol)
    return met & xp.all((r.are_pressed(state.limits) | (xp.abs(r.pushes) <= r.slack))[n:])


def _has_run_off(state: InteriorState, before: InteriorState) -> Array:
    """Whether x goes on along the first descent, far out, although f no longer feels it."""
    (x, f, *_), units = state.point, state.scales.units[: state.n]
    far = xp.abs(x) > _FAR * xp.maximum(state.progress.x_norm_start, units)
    onwards = ((x - before.point.x) / x > _ONWARDS) & (state.first_slope * x < 0)
    unfelt = state.residuals.pulls * xp.abs(x) <= state.setup.eps**0.75 * xp.abs(f)
    return xp.any(far & onwards & (unfelt | has_died_away(f)))

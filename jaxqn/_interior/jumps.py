"""New beginnings of the barrier method: at the start, into and out of restoration, off a saddle."""

from functools import partial

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, max_norm, select
from jaxqn._core.control import switch
from jaxqn._core.engine import xp
from jaxqn._interior import barrier
from jaxqn._interior.iterate import Iterate
from jaxqn._interior.state import Aim, InteriorState, Restoration, Task
from jaxqn._solver.state import replace

# Wächter and Biegler's first μ, in units of f, and their first distance from a wall.
_FIRST_MU, _MARGIN = 0.1, 1e-2

# Restoration ends at this share of the violation with which it began.
_RESTORED = 0.1

# Restoration weighs a row so that its rounding is at most the inverse of this of the violation.
_CLEAR = 10.0

# A barrier with this μ is wide enough for long steps, and too weak to hide a way down.
_SMALL_MU = 1e-5


def first_iterate(state: InteriorState) -> Iterate:
    """Each z is 1 in its units."""
    (units, force, *_), n = state.scales, state.n
    here = _inside(state, state.residuals.values, _FIRST_MU * force, _MARGIN)
    z = xp.where(here.z > 0, force / units[None], 0)
    multipliers = xp.where(state.limits.pinned[n:], here.multipliers, (z[0] - z[1])[n:])
    return here._replace(z=z, multipliers=multipliers)


def taken(state: InteriorState) -> InteriorState:
    """With the trial that its task asks for."""
    cases = (
        _retreat,
        lambda s: (s, s.crossover.saved),
        _into_restoration,
        _to_objective,
        _off_saddle,
    )
    state, pending = switch(state.task - Task.RETREAT.value, *(partial(c, state) for c in cases))
    ended = state.crossover._replace(running=xp.bool_(False), sides=xp.zeros_like(pending.v))
    state = replace(
        state,
        pending=pending,
        filter=state.filter.emptied(),
        crossover=ended,
        search=state.search._replace(tries=xp.int32(0), is_newtons=xp.bool_(False)),
        nrestart=state.nrestart + (~state.is_at(Task.CENTRE)).astype(state.nrestart.dtype),
    )
    return state.counting(idle=0).next(Task.JUMP)


def _retreat(state: InteriorState) -> tuple[InteriorState, Iterate]:
    """Steps with no line search may have strayed far, where δ was huge."""
    saved, state = state.crossover.saved, replace(state, last_delta=xp.zeros_like(state.delta))
    # Terms that cancel inside a function keep their rounding, however small x is.
    state = state.counting(failed_zooms=state.counts.failed_zooms + (state.scales.zoom < 1))
    state = replace(state, scales=state.scales._replace(zoom=xp.ones_like(state.delta)))
    if state.max_step is None:
        return state, saved
    return state, _inside(state, state.residuals.values, saved.mu, _MARGIN)  # that may be too far


def _into_restoration(state: InteriorState) -> tuple[InteriorState, Iterate]:
    """Or on to its second aim. No row may weigh so much that its rounding hides the violation."""
    n, old, room = state.n, state.restoration, state.residuals.room[state.n :]
    off, units = barrier.violation(state, state.iterate, state.rows.c), state.scales.units[n:]
    beyond = xp.maximum(xp.abs(off) - room, 0)
    units = xp.where(state.restoring, xp.sum(beyond * units) / xp.sum(beyond), units)
    size = max_norm(beyond / units)
    units = xp.maximum(units, _CLEAR * divide(room, size))
    kept = select(state.restoring, old[4:], (state.iterate.mu, state.scales.force))
    goal = xp.where(state.restoring, 0, _RESTORED * xp.sum(beyond / units))
    state = _anew(
        replace(state, restoration=Restoration(old.aim + 1, goal, units, xp.ones_like(goal), *kept))
    )
    # Neither the barrier nor its margin may outweigh the violation.
    size = xp.minimum(size, 1)
    mu = _FIRST_MU * size * restoring_force(state) / off.size
    pending = _inside(state, state.iterate.v, mu, _MARGIN * size / off.size)
    return state, pending._replace(multipliers=-off / state.softness)


def _to_objective(state: InteriorState) -> tuple[InteriorState, Iterate]:
    """Lest it run in circles, the ceiling on θ sinks towards where restoration began."""
    old, filter = state.restoration, state.filter
    ceiling = xp.maximum(old.goal / _RESTORED, _RESTORED * filter.ceiling)
    state = replace(
        _anew(state),
        restoration=old._replace(aim=xp.int32(Aim.OBJECTIVE)),
        scales=state.scales._replace(force=old.force),
        filter=filter._replace(ceiling=ceiling),
    ).counting(restorations=state.counts.restorations + 1)
    mu, v = xp.maximum(old.mu / 2, _SMALL_MU * old.force), xp.append(state.point.x, state.rows.c)
    pending = _inside(state, v, mu, _MARGIN * xp.clip(old.goal, _SMALL_MU, 1))
    return state, pending._replace(multipliers=xp.zeros_like(pending.multipliers))


def _off_saddle(state: InteriorState) -> tuple[InteriorState, Iterate]:
    """Any way will do, since steps with a corrected inertia magnify the part that leads down."""
    kick = _margin(state, _MARGIN) * arbitrary(state.scales.units, state.nit) / 2
    v, mu = xp.append(state.point.x, state.rows.c) + kick, _SMALL_MU * state.scales.force
    pending = _inside(state, v, mu, _MARGIN / 4)
    return state.counting(crossovers=0, stalls=0, escapes=state.counts.escapes + 1), pending


def _anew(state: InteriorState) -> InteriorState:
    """For another aim."""
    return replace(state, last_delta=xp.zeros_like(state.delta)).counting(stalls=0, crossovers=0)


def shortened(state: InteriorState) -> InteriorState:
    """The function is not finite where a jump has led."""
    v = (state.pending.v + xp.append(state.point.x, state.pending.v[state.n :])) / 2
    search = state.search._replace(tries=state.search.tries + 1)
    pending = state.pending._replace(v=v).with_true_gaps(state.limits)
    return replace(state, pending=pending, search=search)


def restoring_force(state: InteriorState) -> Array:
    """As `Scales.force`, of the squared violation."""
    off = barrier.violation(state, state.iterate, state.rows.c)
    force = max_norm(off / state.softness * state.scales.units[state.n :])
    return xp.where(force > 0, force, 1)


def _inside(state: InteriorState, v: Array, mu: Array, share: Array | float) -> Iterate:
    return Iterate.inside(v, state.iterate.multipliers, mu, state.limits, _margin(state, share))


def _margin(state: InteriorState, share: Array | float) -> Array:
    limits, eps = state.limits, state.setup.eps
    units = xp.minimum(state.scales.units, limits.upper - limits.lower)
    margin = xp.maximum(share, eps) * units
    if state.max_step is None:
        return margin
    return xp.append(xp.minimum(margin[: state.n], state.max_step), margin[state.n :])

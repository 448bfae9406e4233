"""New beginnings of the barrier method: at the start, into and out of restoration, off a saddle."""

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import max_norm, select
from jaxqn._core.engine import xp
from jaxqn._interior import barrier
from jaxqn._interior.filter import Filter
from jaxqn._interior.iterate import Iterate
from jaxqn._interior.state import Aim, InteriorState, Restoration, Task
from jaxqn._solver.state import replace

# Wächter and Biegler's first μ, in units of f, and their first distance from a wall.
_FIRST_MU, _MARGIN = 0.1, 1e-2

# Restoration ends at this share of the violation with which it began.
_RESTORED = 0.1

# Off a saddle, μ is small enough for the barrier not to hide the way down.
_ESCAPING_MU = 1e-5


def first_iterate(state: InteriorState) -> Iterate:
    """Each z is 1 in its units."""
    (units, force, *_), n = state.scales, state.n
    here = _inside(state, state.residuals.values, _FIRST_MU * force, _MARGIN)
    z = xp.where(here.z > 0, force / units[None], 0)
    multipliers = xp.where(state.limits.pinned[n:], here.multipliers, (z[0] - z[1])[n:])
    return here._replace(z=z, multipliers=multipliers)


def taken(state: InteriorState) -> InteriorState:
    """With the trial that its task asks for."""
    restores, returns = state.is_at(Task.RESTORE), state.is_at(Task.RETURN)
    escapes, old, (units, force, *_) = state.is_at(Task.ESCAPE), state.restoration, state.scales
    n, saved, crossing = state.n, state.crossover.saved, state.crossover.running
    theta = barrier.merit(state, state.iterate, state.point.f, state.rows.c).theta
    mu = xp.where(crossing, saved.mu, state.iterate.mu)
    aim = xp.where(returns, Aim.OBJECTIVE.value, old.aim + restores.astype(old.aim.dtype))
    entered = Restoration(aim, _RESTORED * theta, mu)
    new = replace(
        state, restoration=select(restores & ~state.restoring, entered, old._replace(aim=aim))
    )

    # The barrier must not outweigh the violation, nor a margin undo what restoration has gained.
    off = barrier.violation(state, state.iterate, state.rows.c)
    size = xp.minimum(max_norm(off / units[n:]), 1)
    margin = _MARGIN * xp.where(restores, size, xp.where(returns, xp.minimum(old.goal, 1), 1))
    mu = xp.where(escapes, _ESCAPING_MU * force, xp.where(returns, old.mu / 2, mu))
    mu = xp.where(restores, _FIRST_MU * size * restoring_force(new), mu)
    kick = xp.where(escapes, _margin(state, _MARGIN) * arbitrary(units, state.nit), 0)
    v = xp.append(state.point.x, xp.where(returns | escapes, state.rows.c, state.iterate.v[n:]))
    pending = _inside(state, v + kick / 2, mu, margin / 2)
    pulls = xp.where(restores, -off / new.softness, 0)
    pending = pending._replace(multipliers=xp.where(escapes, pending.multipliers, pulls))
    if state.max_step is None:  # or the saved iterate may be too far by now
        pending = select(state.is_at(Task.RETREAT), saved, pending)
    pending = select(state.is_at(Task.CENTRE), saved, pending)

    # Lest the same circle be run again, the ceiling on θ sinks to where restoration began.
    ceiling = xp.maximum(old.goal / _RESTORED, _RESTORED * state.filter.ceiling)
    filter: Filter = state.filter.emptied()
    return (
        replace(
            new,
            pending=pending,
            filter=filter._replace(ceiling=xp.where(returns, ceiling, filter.ceiling)),
            crossover=state.crossover._replace(running=xp.bool_(False), sides=xp.zeros_like(units)),
            search=state.search._replace(tries=xp.int32(0), is_newtons=xp.bool_(False)),
            last_delta=xp.where(restores | returns, 0, state.last_delta),
            nrestart=state.nrestart + (~state.is_at(Task.CENTRE)).astype(aim.dtype),
        )
        .counting(
            idle=0,
            stalls=xp.where(restores | returns, 0, state.counts.stalls),
            crossovers=xp.where(restores | returns | escapes, 0, state.counts.crossovers),
            restorations=state.counts.restorations + returns,
            escapes=state.counts.escapes + escapes,
        )
        .next(Task.JUMP)
    )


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

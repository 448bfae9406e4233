"""The barrier problem: the least φ = f − μ·Σ log(gap) with c = s, for ever smaller μ."""

from jax import Array

from jaxqn._core.arithmetic import dot, max_norm
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._interior.filter import Merit
from jaxqn._interior.iterate import Iterate
from jaxqn._interior.state import InteriorState

# Wächter and Biegler's: a problem is solved at an error of this many μ. Then μ falls by the second
# factor or to its power of 1.5, but by no more than the third, which a few steps can follow.
_SOLVED, _SLOWEST, _FASTEST = 10.0, 0.2, 1e-4

# A lone wall would push a value that nothing else holds to infinity. A slope of this many μ for
# each unit holds it back.
_DAMPING = 1e-4

# A step that walls cut to the first share widens the barrier by the second.
_JAMMED, _WIDENING = 0.1, 3.0

# Where the rows leave no interior, as if a variable must equal its bound, the barrier's multipliers
# would grow without end. So a row may lag by this many μ for each unit of dλ.
_PROXIMAL = 1e-8


def lag(state: InteriorState) -> Array:
    """Of each row, for a dλ of 1."""
    units, share = state.scales.units[state.n :], max(_PROXIMAL, 10 * state.setup.eps)
    return share * xp.minimum(state.level, 1) * units / state.scales.force * units


def pull(state: InteriorState) -> Array:
    """The force of the barrier on v."""
    here = state.iterate
    forces = xp.where(here.z > 0, 1 / here.gaps - _damping(state), 0)
    return here.mu * (forces[0] - forces[1])


def merit(state: InteriorState, at: Iterate, f: Array, c: Array) -> Merit:
    """In restoration φ has the squared violation for f."""
    n, off = state.n, violation(state, at, c)
    terms = xp.where(at.z > 0, _damping(state) * at.gaps - xp.log(at.gaps / state.iterate.gaps), 0)
    f = xp.where(state.restoring, dot(off, off / state.softness) / 2, f)
    beyond = xp.maximum(xp.abs(off) - state.residuals.room[n:], 0)
    terms = terms - xp.where(at.z > 0, xp.log(state.iterate.gaps / state.scales.units[None]), 0)
    return Merit(xp.sum(beyond / state.row_units), f + at.mu * xp.sum(terms))


def violation(state: InteriorState, at: Iterate, c: Array) -> Array:
    """c − s. A row with no limits has no slack."""
    limited = xp.isfinite(state.rows.lower) | xp.isfinite(state.rows.upper)
    return xp.where(limited, c - at.v[state.n :], 0)


def slope(state: InteriorState, step: Iterate, dc: Array) -> Array:
    """Of φ along a step."""
    n, off = state.n, violation(state, state.iterate, state.rows.c)
    restoring = dot(off / state.softness, dc - step.v[n:])
    own = dot(xp.where(step.v[:n] != 0, state.point.g, 0), step.v[:n])
    return xp.where(state.restoring, restoring, own) - dot(pull(state), step.v)


def next_mu(state: InteriorState, stalled: Array, least: Array) -> Array:
    """The first whose problem is not yet solved, or that is under `least`."""
    n, here, r, (units, force, *_) = state.n, state.iterate, state.residuals, state.scales
    forces = here.z - xp.where(here.z > 0, here.mu * _damping(state), 0)
    dual = xp.where(state.limits.pinned, 0, xp.abs(r.pushes - (forces[0] - forces[1])) - r.slack)
    off = violation(state, here, state.rows.c) + state.softness * here.multipliers
    # What a whole step has left by its lag can only be closed by a smaller μ.
    lags = xp.where(state.progress.alpha == 1, 2 * lag(state) * state.search.step.multipliers, 0)
    off = xp.abs(off) - r.room[n:] - xp.abs(lags)
    primal = off * xp.maximum(force / units[n:], xp.abs(here.multipliers))
    error = xp.maximum(xp.max(dual * units), xp.max(primal))
    smaller = lambda mu: mu * xp.clip(xp.sqrt(mu / force), _FASTEST, _SLOWEST)
    products = xp.max(here.z * here.gaps)
    solved = lambda mu: (xp.maximum(error, products - mu) <= _SOLVED * mu) & (mu >= least)
    return while_loop(solved, smaller, xp.where(stalled, smaller(here.mu), here.mu))


def unjammed(state: InteriorState) -> Array:
    """A larger μ if walls have cut the last step short while the rows are far from met.

    The rows' forces then outweigh the barrier, as where f is flat at the start.
    """
    mu = state.iterate.mu
    jammed = (
        (state.progress.alpha > 0) & (state.progress.alpha < _JAMMED) & (state.search.tries == 0)
    )
    off = violation(state, state.iterate, state.rows.c)
    most = max_norm(state.iterate.multipliers * off) / _SOLVED
    return xp.where(jammed, xp.clip(most, mu, _WIDENING * mu), mu)


def _damping(state: InteriorState) -> Array:
    walls = state.limits.walls
    return xp.where(walls[0] != walls[1], _DAMPING / state.scales.units, 0)[None]

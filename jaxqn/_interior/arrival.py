"""Taking a trial as the new iterate: its derivatives, its residuals and what users see of it."""

import numpy as np
from jax import Array

from jaxqn._core import rounding
from jaxqn._core.arithmetic import divide, in_norm, max_norm, select
from jaxqn._core.control import rarely
from jaxqn._core.engine import xp
from jaxqn._interior import barrier, hessian, jumps
from jaxqn._interior.filter import Filter
from jaxqn._interior.optimality import Residuals
from jaxqn._interior.scales import Scales
from jaxqn._interior.state import InteriorState, Task
from jaxqn._objectives.constrained import Constrained
from jaxqn._objectives.objective import Point
from jaxqn._objectives.rows import Duals, Rows
from jaxqn._solver.state import replace
from jaxqn._sparse import Symmetric
from jaxqn._sparse.pattern import constant

# A fit does without its residuals' curvature while steps change f by this share (Fletcher, Xu).
_GAUSS_NEWTON = 0.2


def at(old: InteriorState, problem: Constrained, point: Point, rows: Rows) -> InteriorState:
    (x, f, g, _), here, eps = point, old.pending, old.setup.eps
    starting, stepping = old.task >= Task.START.value, old.task < Task.JUMP.value
    slow = stepping & (xp.abs(f - old.point.f) < _GAUSS_NEWTON * xp.abs(f))
    duals = Duals(rows, here.multipliers, old.residuals.room[x.size :])
    exact = slow | old.crossover.running | old.is_at(Task.WARM_START)
    state = replace(old, point=point, duals=duals, iterate=here, exact=exact)
    K = hessian.matrix(state, problem)

    def first() -> Scales:
        scales = Scales.of(x, g, rows.excess, K, state.limits)
        return scales.for_fit(g, K) if state.loss else scales

    scales = rarely(old.is_at(Task.START), first, old.scales)
    implied = rarely(starting, lambda: _implied(state, K), old.implied)
    state = replace(state, K=K, scales=scales, implied=implied)
    restoring = scales._replace(force=jumps.restoring_force(state))
    scales = select(state.restoring, restoring, scales.at(x, g, K))

    # Noise shows in a step so short that the equations are linear over it.
    w = xp.append(x, here.multipliers)
    short = eps**0.5 * scales.seen * scales.units[: x.size] + rounding.LAST_DIGITS * eps * xp.abs(x)
    stayed = ~starting & xp.all(xp.abs(x - old.point.x) <= short)
    noise = xp.where(stayed, old.residuals.noise, 0)
    if not K.structure.hessian:  # whose stand-in lacks the coupling
        moved = rounding.ROUNDINGS * eps * hessian.row_sizes(state, problem, xp.abs(x))
        noise = xp.maximum(noise, xp.pad(moved, (0, w.size - x.size)))
    residuals = Residuals.of(w, xp.where(state.restoring, 0, g), rows.c, K, scales, noise, eps)
    dw = xp.append(x - old.point.x, old.iterate.multipliers - here.multipliers)
    # By the trapezoid rule, since λ may have changed by far more than x, as at a cusp.
    expected = (K.times(dw) + old.K.times(dw)) / 2
    expected = expected if K.structure.hessian else old.search.alpha * old.search.change
    surprise = residuals.equations - old.residuals.equations - expected
    shows = stayed & stepping & (old.counts.idle > 0)
    surprise = xp.where(shows & xp.isfinite(surprise), surprise, 0)
    residuals = residuals.with_noise(surprise, K, scales, eps)

    projected = state.feasible.projected_gradient(x, residuals.pushes[: x.size])
    progress = state.progress.started_at(f, starting)._replace(
        grad_norm=in_norm(projected, max_norm(projected), state.setup.norm),
        x_norm=max_norm(x),
        alpha=xp.where(stepping, old.search.alpha, 0),
    )
    binds = residuals.are_pressed(state.limits) | (xp.abs(residuals.pushes) > residuals.slack)
    multipliers = xp.where(binds[x.size :] & ~state.restoring, here.multipliers, 0)
    state = replace(
        state,
        scales=scales,
        residuals=residuals,
        duals=Duals(rows, multipliers, residuals.room[x.size :]),
        progress=progress,
        first_slope=xp.where(starting, g, old.first_slope),
        nit=old.nit + stepping.astype(old.nit.dtype),
    )
    theta = barrier.merit(state, here._replace(v=state.limits.clip(here.v)), f, rows.c).theta
    theta = xp.where(starting, xp.sum(xp.abs(rows.excess) / scales.units[x.size :]), theta)
    return replace(state, filter=select(starting, Filter.of(theta), state.filter)).noting_best()


def _implied(state: InteriorState, K: Symmetric) -> Array:
    """The variables that an equality of their own puts on a bound, as a last state may be."""
    (x, *_), limits, pattern = state.point, state.limits, K.structure.rows.pattern
    lone = constant(np.bincount(pattern.entries[0], minlength=pattern.m) == 1)
    own = xp.pad(lone & limits.pinned[x.size :], (x.size, 0)).astype(x.dtype)
    slopes, excess = K.largest(xp.ones_like(own)), xp.pad(state.rows.excess, (x.size, 0))
    v = state.iterate.v - K.times(own * divide(divide(excess, slopes), slopes))
    blur = rounding.LAST_DIGITS * state.setup.eps * (xp.abs(v) + xp.abs(state.iterate.v))
    return (K.largest(own) > 0) & (xp.min(xp.abs(limits.gaps(v)), axis=0) <= blur)


def is_usable(point: Point, rows: Rows) -> Array:
    return xp.isfinite(point.f) & xp.all(xp.isfinite(xp.concatenate([point.x, point.g, rows.c])))

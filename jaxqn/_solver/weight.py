"""The weight on all residuals of a fit in float32, where squares of ordinary data leave the range.

It is a power of two, so it changes no digit. The solver's f is the user's times its square. It is
1 until f comes near an end of the range, and then the fit begins anew at its x with another.
"""

import functools

from jax import Array

from jaxqn._bounds import Box, FeasibleSet
from jaxqn._core import rounding
from jaxqn._core.arithmetic import barrier, dot, max_norm
from jaxqn._core.control import rarely
from jaxqn._core.engine import xp
from jaxqn._core.status import Status
from jaxqn._objectives.loss import Loss
from jaxqn._objectives.objective import Point
from jaxqn._solver.best import Best
from jaxqn._solver.state import QNState, replace

# Below the first, a gain within the rounding of f would underflow. Above the second, g overflows.
_LOW, _HIGH = 2.0**-80, 2.0**100

# Below this, f has lost so many of its terms that it no longer tells their size.
_LOST = 2.0**-110

# The factor on the weight if r is too small to measure, and the least that is worth a new start.
_BLIND, _LEAST = 2.0**16, 2.0**8

# J should grow no larger than this, so that its square stays well in range.
_AIM = 2.0**40

# Beyond the first, a column of ones would have no square. The second suits the least float32.
_LIGHTEST, _HEAVIEST = 2.0**-56, 2.0**90

# Later on, f is small by its units if the variables behind it have shrunk so far that they would
# soon count as 0, or once f is lost, if they are tiny. Otherwise r may be dying away as x runs off,
# or creeping to a singular root, which is for the check to judge.
_SHRUNK, _TINY = 2.0**-28, 1e-4


def first(loss: Loss | None, x: Array) -> Array | None:
    """None if no weight is needed. The scale of a robust loss must have a square too."""
    if loss is None or x.dtype != xp.float32:
        return None
    one = xp.ones((), x.dtype)
    if not loss.is_robust:
        return one
    exponent = xp.frexp(xp.asarray(loss.scale).astype(x.dtype))[1]
    return xp.ldexp(one, xp.clip(exponent, -40, 40) - exponent)


def weighted(weight: Array, value: Array) -> Array:
    """A value in the units of f, times the square of a weight, which may itself be out of range."""
    weight = weight.astype(xp.result_type(value))
    return barrier(value * weight) * weight


def penalty_weighted(weight: Array, feasible: FeasibleSet) -> FeasibleSet:
    if not (isinstance(feasible, Box) and feasible.l1):
        return feasible
    return feasible._replace(l1=feasible.l1.scaled(functools.partial(weighted, weight)))


def adjusted(state: QNState, weight: Array) -> QNState:
    """With f in range, whatever status it has led to."""
    f = state.point.f
    hopeless = (f > _HIGH) & (weight <= _LIGHTEST)
    state = replace(state, status=xp.where(hopeless, Status.NON_FINITE.value, state.status))
    low = (f > 0) & (f < 1) & (f < state.setup.eps**2 * xp.maximum(state.progress.f_start, 1))
    outside = low | ((f > _HIGH) & ~hopeless)
    factor = rarely(outside, lambda: _factor(state, weight), xp.ones_like(weight))
    anew = factor != 1
    if state.setup.check:  # a new start has wiped the path by which the check would see it
        died_away = (weight > 1) & (f > 0) & (f < _LOST) & ~anew
        state = replace(state, status=xp.where(died_away, Status.DIVERGED.value, state.status))
    state = replace(state, status=_unless_exact(state, weight))
    return rarely(anew, lambda: _begun_anew(state, weight, factor), state)


def _unless_exact(state: QNState, weight: Array) -> Array:
    """Fitted to data of 0, an amplitude falls until r underflows, and no test can follow it."""
    x, f, *_ = state.point
    stuck = (state.status == Status.DIVERGED.value) | (
        state.status == Status.LINE_SEARCH_FAILED.value
    )
    stayed = max_norm(x) <= 2 * xp.maximum(state.progress.x_norm_start, 1)
    exact = stuck & stayed & (xp.sqrt(2 * f) < _LOST * weight)
    return xp.where(exact, Status.CONVERGED.value, state.status)


def _factor(state: QNState, weight: Array) -> Array:
    x, f, g, _ = state.point
    r = xp.sqrt(2 * f)
    slope = max_norm(state.feasible.finite_gradient(x, g)) / r  # of r along itself, so at most J
    wanted = xp.where(f < _LOST, _BLIND, xp.maximum(xp.minimum(1 / r, _AIM / slope), _LEAST))
    up = xp.ldexp(xp.ones_like(f), xp.frexp(xp.minimum(wanted, _HEAVIEST / weight))[1] - 1)
    starting = (state.nit == 0) & ((f < _LOW) | (slope * _LEAST < _AIM))
    by_units = starting | (
        _size(state) < xp.where(f < _LOST, _TINY, _SHRUNK * state.progress.typical)
    )
    return xp.where(f > _HIGH, 1 / _LEAST, xp.where(by_units, up, 1))


def _size(state: QNState) -> Array:
    """Of the variables that f feels most, plus the step that would remove r, as they may be 0."""
    x, f, g, _ = state.point
    size = (2 * f + dot(xp.abs(g), xp.abs(x))) / max_norm(g)
    return xp.where(size > 0, size, 1)


def _begun_anew(state: QNState, weight: Array, factor: Array) -> QNState:
    """Its point is right in the new units, in case the budget ends here."""
    (x, f, g, (value, aux)), progress = state.point, state.progress
    scaled = functools.partial(weighted, factor)
    if duals := state.duals:
        best = Best.unknown(x, duals.multipliers.size)
        state = replace(
            state, duals=duals._replace(multipliers=scaled(duals.multipliers)), best=best
        )
    typical = xp.minimum(rounding.typical_size(x), _size(state))
    state = replace(
        state,
        weight=weight * factor,
        point=Point(x, scaled(f), scaled(g), (scaled(value), aux)),
        feasible=penalty_weighted(factor, state.feasible),
        progress=progress._replace(typical=typical, grad_norm=scaled(progress.grad_norm)).anew(),
        status=xp.int32(Status.RUNNING.value),
    )
    return state.setup.algorithm.reweighted(state)

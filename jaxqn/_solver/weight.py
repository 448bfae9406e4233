"""The weight on all residuals of a fit in float32, where squares of ordinary data leave the range.

It is a power of two, so it changes no digit. The solver's f is the user's times its square. It is
1 until f comes near an end of the range, and then the fit begins anew at its x with another.
"""

import functools
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import Box, FeasibleSet
from jaxqn._core.arithmetic import barrier, dot, max_norm
from jaxqn._core.lockstep import rarely
from jaxqn._core.status import Status
from jaxqn._solver import rounding
from jaxqn._solver.best import Best
from jaxqn._solver.loss import Loss
from jaxqn._solver.objective import Point
from jaxqn._solver.search import Search
from jaxqn._solver.state import Phase, QNState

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
    if loss is None or x.dtype != jnp.float32:
        return None
    one = jnp.ones((), x.dtype)
    if loss.name == "linear":
        return one
    exponent = jnp.frexp(jnp.asarray(loss.scale).astype(x.dtype))[1]
    return jnp.ldexp(one, jnp.clip(exponent, -40, 40) - exponent)


def weighted(weight: Array, value: Array) -> Array:
    """A value in the units of f, times the square of a weight, which may itself be out of range."""
    weight = weight.astype(jnp.result_type(value))
    return barrier(value * weight) * weight


def penalty_weighted(weight: Array, feasible: FeasibleSet) -> FeasibleSet:
    if not (isinstance(feasible, Box) and feasible.l1):
        return feasible
    return feasible._replace(l1=feasible.l1.scaled(functools.partial(weighted, weight)))


def adjusted(state: QNState, weight: Array) -> tuple[QNState, Array]:
    """With f in range, whatever status it has led to. Also whether the fit begins anew."""
    f = state.point.f
    hopeless = (f > _HIGH) & (weight <= _LIGHTEST)
    state = replace(state, status=jnp.where(hopeless, Status.NON_FINITE.value, state.status))
    low = (f > 0) & (f < 1) & (f < state.setup.eps**2 * jnp.maximum(state.progress.f_start, 1))
    outside = low | ((f > _HIGH) & ~hopeless)
    factor = rarely(outside, lambda: _factor(state, weight), jnp.ones_like(weight))
    anew = factor != 1
    if state.trail:  # a new start has wiped the path by which the check would see it
        died_away = (weight > 1) & (f > 0) & (f < _LOST) & ~anew
        state = replace(state, status=jnp.where(died_away, Status.DIVERGED.value, state.status))
    return rarely(anew, lambda: _begun_anew(state, weight, factor), state), anew


def _factor(state: QNState, weight: Array) -> Array:
    x, f, g, _ = state.point
    r = jnp.sqrt(2 * f)
    slope = max_norm(state.feasible.finite_gradient(x, g)) / r  # of r along itself, so at most J
    wanted = jnp.where(f < _LOST, _BLIND, jnp.maximum(jnp.minimum(1 / r, _AIM / slope), _LEAST))
    up = jnp.ldexp(jnp.ones_like(f), jnp.frexp(jnp.minimum(wanted, _HEAVIEST / weight))[1] - 1)
    starting = (state.nit == 0) & ((f < _LOW) | (slope * _LEAST < _AIM))
    by_units = starting | (
        _size(state) < jnp.where(f < _LOST, _TINY, _SHRUNK * state.progress.typical)
    )
    return jnp.where(f > _HIGH, 1 / _LEAST, jnp.where(by_units, up, 1))


def _size(state: QNState) -> Array:
    """Of the variables that f feels most, plus the step that would remove r, as they may be 0."""
    x, f, g, _ = state.point
    size = (2 * f + dot(jnp.abs(g), jnp.abs(x))) / max_norm(g)
    return jnp.where(size > 0, size, 1)


def _begun_anew(state: QNState, weight: Array, factor: Array) -> QNState:
    """Its point is right in the new units, in case the budget ends here."""
    (x, f, g, (value, aux)), progress = state.point, state.progress
    scaled = functools.partial(weighted, factor)
    if duals := state.duals:  # their methods do not start afresh by themselves
        memory = state.setup.method.start(x, jnp.ones_like(f))
        best = Best.unknown(x, duals.multipliers.size)
        duals = duals._replace(multipliers=scaled(duals.multipliers))
        state = replace(state, memory=memory, duals=duals, best=best)
    progress = progress._replace(
        typical=jnp.minimum(rounding.typical_size(x), _size(state)),
        grad_norm=scaled(progress.grad_norm),
        roughness=jnp.zeros_like(f),
    )
    return replace(
        state,
        weight=weight * factor,
        point=Point(x, scaled(f), scaled(g), (scaled(value), aux)),
        feasible=penalty_weighted(factor, state.feasible),
        phase=jnp.int32(Phase.START),
        search=Search.at_point(x, restarting=True),
        progress=progress.anew(),
        check=state.check and state.check.forgotten(),
        status=jnp.int32(Status.RUNNING.value),
    )

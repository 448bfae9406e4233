"""The one program behind `profile`. It holds each variable in turn by equal bounds."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._api import launch
from jaxqn._bounds import Box
from jaxqn._implicit import Implicit, student
from jaxqn._implicit.profile import End, Ray, end_of
from jaxqn._inputs import problem
from jaxqn._inputs.options import Reporting, read_criteria
from jaxqn._solver import loop
from jaxqn._solver.driver import Start
from jaxqn._solver.objective import Objective
from jaxqn._solver.state import QNState

# The rounding of f may be this share of the rise. The ends are then right to a few percent.
_RESOLVED = 0.1

# A second search begins this far out, which is clear of the first one's tolerance.
_BEYOND = 1.05


class Profile(NamedTuple):
    ends: Array  # the lower and the upper
    lowest: Array
    same: Array  # the function is that of the result
    rounded: Array


def all_ends(fun: Callable, state: QNState, sigmas: Array, absolute: Array) -> Profile:
    (x, f, *_), eps = state.point, state.setup.eps
    space = dataclasses.replace(problem.Space.of(state, checked=True), bounded=True)
    setup, objective, shapes = problem.pose(fun, space, x)
    objective = lax.stop_gradient(objective).weighted(state.weight)
    rise, variances = _rise(state, objective, jnp.asarray(sigmas).astype(x.dtype), absolute)
    same = ~(jnp.abs(objective.value(x) - f) > eps**0.5 * jnp.abs(f) + 0.01 * rise)

    lower, upper = state.feasible[:2] or (x - jnp.inf, x + jnp.inf)
    criteria = read_criteria(None, None, None, None, None, penalised=bool(state.duals))
    rest = problem.unevaluated(shapes), state.fixed, state.loss, state.max_step, objective.may_level

    def end(points: Array, again: Array, index: Array, sign: Array, known: Array) -> End:
        own = (jnp.arange(x.size, dtype=index.dtype) == index).reshape(x.shape)
        pick = lambda v: jnp.sum(jnp.where(own, v, 0))
        held = lambda distance: state.feasible.project(setup.layout.round(x + sign * distance))

        def solve(near: Array, distance: Array) -> QNState:
            box = Box(jnp.where(own, held(distance), lower), jnp.where(own, held(distance), upper))
            start = Start(setup, criteria.typed(x.dtype), box, near, None, *rest)
            return loop.run(start.state(), objective, 0)[0]

        room = jnp.where(sign > 0, upper - x, x - lower)
        room = pick(jnp.where(state.fixed.entries(setup.layout), 0, room))
        size = pick(jnp.where(x == 0, state.progress.typical, jnp.abs(x)))
        guess = jnp.sqrt(2 * rise * pick(variances(own.astype(x.dtype))))
        guess = jnp.where((guess > 0) & (guess < jnp.inf), guess, size / 10)
        first = Ray(x, room, jnp.maximum(guess, 16 * eps * size), size)

        def beyond() -> Ray:
            """From the point of another end, if that shows that this one is too near."""
            past = lambda point: jnp.maximum(_BEYOND * known, sign * pick(point - x))
            values = lax.map(lambda p: objective.value(jnp.where(own, held(past(p)), p)), points)
            best = jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf))
            inside = values[best] < f + rise
            return Ray(points[best], jnp.where(inside, room, 0), past(points[best]), size)

        # An end that is NaN or infinite is no place to call the function.
        ray = first._replace(room=jnp.where(again, 0, room))
        return end_of(solve, state, rise, lax.cond(again & (known < room), beyond, lambda: ray))

    signs = jnp.repeat(jnp.array([-1, 1], x.dtype), x.size)
    indices = jnp.tile(jnp.arange(x.size, dtype=jnp.int32), 2)

    def sweep(old: End, again: Array) -> tuple[End, None]:
        new = lax.map(lambda ray: end(old.x, again, *ray), (indices, signs, old.distance))
        distance = jnp.maximum(old.distance, new.distance)
        return End(distance, jnp.minimum(old.lowest, new.lowest), new.x), None

    blank = End(0 * signs, jnp.full_like(signs, jnp.inf), jnp.stack([x]).repeat(2 * x.size, 0))
    found = lax.scan(sweep, blank, jnp.array([False, True]))[0]
    steps, lowest = (signs * found.distance).reshape(2, *x.shape), jnp.min(found.lowest)
    ends = jax.vmap(lambda step: state.feasible.project(x + step))(steps)
    rounded = eps * jnp.abs(f) > _RESOLVED * rise
    return Profile(
        jnp.where(same & ~rounded & (lowest == jnp.inf), ends, jnp.nan), lowest, same, rounded
    )


def _rise(
    state: QNState, objective: Objective, sigmas: Array, absolute: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """That of f at the ends, and a rough product with the inverse Hessian."""
    if not state.loss:
        return sigmas**2 / 2, lambda v: state.setup.method.apply(state.memory, v)
    errors = launch.covariance_of(state, objective, Reporting(0, False, Implicit(), True), absolute)
    scale: Any = errors.scale
    quantile = jnp.where(absolute, sigmas, student.quantile(scale.dof, sigmas))
    rise = jnp.where(scale.variance < jnp.inf, scale.variance * quantile**2 / 2, jnp.inf)
    return rise, lambda v: v * jnp.diag(errors.matrix) / scale.variance

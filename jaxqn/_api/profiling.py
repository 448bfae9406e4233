"""The work behind `profile`, on either engine. It holds each variable in turn by equal bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqn._bounds import Box
from jaxqn._core.arithmetic import combined_at, stop_gradient
from jaxqn._core.control import at_once, branch, each, scan
from jaxqn._core.engine import xp
from jaxqn._implicit import student
from jaxqn._implicit.profile import End, Ray, end_of
from jaxqn._inputs import problem
from jaxqn._inputs.function import Form
from jaxqn._inputs.options import Choices, read_criteria
from jaxqn._objectives.objective import Objective
from jaxqn._solver import loop
from jaxqn._solver.algorithm import Request
from jaxqn._solver.origin import Start
from jaxqn._solver.state import QNState
from jaxqn._tracing.cpu import for_cpu

# The rounding of f may be this share of the rise. The ends are then right to a few percent.
_RESOLVED = 0.1

# A second search begins this far out, which is clear of the first one's tolerance.
_BEYOND = 1.05


class Profile(NamedTuple):
    ends: Array  # the lower and the upper
    lowest: Array
    same: Array  # the function is that of the result
    rounded: Array


def traced_ends(fun: Callable, state: QNState, sigmas: Array, chosen: Array) -> Profile:
    return all_ends(stop_gradient(problem.objective_of(fun, state)), state, sigmas, chosen)


def all_ends(objective: Objective, state: QNState, sigmas: Any, chosen: Any) -> Profile:
    """For the `chosen` places in x. The other ends are x itself."""
    (x, f, *_), eps, objective = state.point, state.setup.eps, objective.weighted(state.weight)
    choices = Choices(None, None, state.setup.norm, state.setup.returns, True, bool(state.duals))
    setup = problem.setup_of(objective, Form.of(state), choices)
    rise, variances = _rise(state, objective, xp.asarray(sigmas).astype(x.dtype))
    same = ~(xp.abs(objective.value(x) - f) > eps**0.5 * xp.abs(f) + 0.01 * rise)
    lower, upper = state.feasible[:2] or (x - xp.inf, x + xp.inf)
    criteria = read_criteria(None, None, None, None, None).typed(setup)
    rest = problem.unevaluated(objective.shapes), state.fixed, state.loss, state.max_step
    rest += objective.may_level, None, state.noise  # type: ignore[assignment]

    def end(points: Array, again: Array, index: Array, sign: Array, known: Array) -> End:
        own = (xp.arange(x.size, dtype=index.dtype) == index).reshape(x.shape)
        pick = lambda v: xp.sum(xp.where(own, v, 0))
        held = lambda distance: state.feasible.project(setup.layout.round(x + sign * distance))

        def solve(near: Array, distance: Array) -> QNState:
            box = Box(xp.where(own, held(distance), lower), xp.where(own, held(distance), upper))
            start = Start(setup, criteria, box, near, None, *rest)
            return for_cpu(lambda: loop.run(start.state(), objective)[0], (start, objective))

        room = xp.where(sign > 0, upper - x, x - lower)
        room = pick(xp.where(state.fixed.entries(setup.layout), 0, room))
        size = pick(xp.where(x == 0, state.progress.typical, xp.abs(x)))
        guess = xp.sqrt(2 * rise * pick(variances(own.astype(x.dtype))))
        guess = xp.where((guess > 0) & (guess < xp.inf), guess, size / 10)
        first = Ray(x, room, xp.maximum(guess, 16 * eps * size), size)

        def beyond() -> Ray:
            """From the point of another end, if that shows that this one is too near."""
            past = lambda point: xp.maximum(_BEYOND * known, sign * pick(point - x))
            values = each(lambda p: objective.value(xp.where(own, held(past(p)), p)), points)
            best = xp.argmin(xp.nan_to_num(values, nan=xp.inf))
            inside = values[best] < f + rise
            return Ray(points[best], xp.where(inside, room, 0), past(points[best]), size)

        # An end that is NaN or infinite is no place to call the function.
        ray = first._replace(room=xp.where(again, 0, room))
        return end_of(solve, state, rise, branch(again & (known < room), beyond, lambda: ray))

    signs = xp.repeat(xp.array([-1, 1], x.dtype), chosen.size)
    variables = xp.tile(chosen, 2)

    def sweep(old: End, again: Array) -> tuple[End, None]:
        new = each(lambda ray: end(old.x, again, *ray), (variables, signs, old.distance))
        distance = xp.maximum(old.distance, new.distance)
        return End(distance, xp.minimum(old.lowest, new.lowest), new.x), None

    blank = End(0 * signs, xp.full_like(signs, xp.inf), xp.stack([x]).repeat(signs.size, 0))
    found = scan(sweep, blank, xp.array([False, True]))[0]
    steps = combined_at("add", x.size, chosen, (signs * found.distance).reshape(2, -1).T)
    steps, lowest = steps.T.reshape(2, *x.shape), xp.min(found.lowest)
    ends = at_once(lambda step: state.feasible.project(x + step), steps)
    rounded = eps * xp.abs(f) > _RESOLVED * rise
    return Profile(
        xp.where(same & ~rounded & (lowest == xp.inf), ends, xp.nan), lowest, same, rounded
    )


def _rise(
    state: QNState, objective: Objective, sigmas: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """That of f at the ends, and a rough product with the inverse Hessian."""
    if not state.loss:
        return sigmas**2 / 2, lambda v: state.setup.algorithm.inverse_hessian(state, v)
    absolute = state.loss.absolute
    errors = state.setup.algorithm.covariance(state, objective, Request(absolute))
    scale: Any = errors.scale
    quantile = sigmas if absolute else student.quantile(scale.dof, sigmas)
    rise = xp.where(scale.variance < xp.inf, scale.variance * quantile**2 / 2, xp.inf)
    return rise, lambda v: v * xp.diag(errors.matrix) / scale.variance

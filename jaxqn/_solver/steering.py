"""Where to search next, and the first step to try."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import divide, dot, once, sqrt, two_norm
from jaxqn._line_search import Line, Search
from jaxqn._methods import Pair
from jaxqn._solver import rounding
from jaxqn._solver.progress import Review
from jaxqn._solver.state import Course, QNState, Watch
from jaxqn._solver.stopping import far

# Over negative curvature H learns nothing, so the next step starts this much longer.
_STRETCH = 4.0


def metric(x: Array, watch: Watch, probing: Array) -> Array:
    """The diagonal H of a restart: 1, or for a probe, the one that makes changes relative."""
    return jnp.where(probing, ((jnp.abs(x) + watch.typical) / (watch.size + watch.typical)) ** 2, 1)


def descends(slope: Array) -> Array:
    return (slope < 0) & (slope > -jnp.inf)


def aim(
    state: QNState, pair: Pair, review: Review, learnt: Array, restart: Array
) -> tuple[Course, Search]:
    """The next search from `state.point`. `state.course` is still the last one."""
    method, eps, region, watch = state.setup.method, state.setup.eps, state.region, review.watch
    x, f, g, _ = state.point
    probing = review.stalled

    def formula(free: Array) -> Array:
        same = free is g or jnp.array_equal(free, pair.g_next)
        return method.direction_after(state.memory, free, learnt & same)

    def steepest_descent() -> Array:
        d = region.direction(x, g, lambda g: -metric(x, watch, probing) * g)
        return divide(d, two_norm(d))

    own = region.direction(x, g, formula)
    restart |= probing | ~descends(dot(g, own))
    d = lax.cond(restart, steepest_descent, lambda: own)
    slope, reach, min_step = rounding.survey(x, g, d, watch.typical)

    step = _first_trial(state, pair, review, d, slope, reach, restart)
    concave = review.telling & (pair.sy <= 0)
    step = jnp.where(concave, jnp.maximum(step, divide(_STRETCH * review.length, reach)), step)
    step = jnp.where(probing, divide(rounding.probe_length(eps), reach), step)

    fitted, step, max_step = region.fit(x, g, d, step)
    if fitted is not d:
        d = fitted
        slope, reach, min_step = rounding.survey(x, g, d, watch.typical)
    # Until a step has been taken, the units of x are a guess.
    min_step = jnp.where(state.nit == 0, 0, min_step)
    step = once(jnp.maximum(step, 2 * min_step))
    noise = rounding.line_noise(f, watch, -slope * step, step * reach, eps)
    line = Line(slope, noise, min_step, jnp.minimum(max_step, divide(far(eps), reach)))
    course = Course(d, line, reach, jnp.bool_(False), restart, probing, steepest=slope)
    return course, Search.start(line, step)


def _first_trial(
    state: QNState, pair: Pair, review: Review, d: Array, slope: Array, reach: Array, restart: Array
) -> Array:
    same_decrease = divide(2 * review.gain, -slope)
    match state.setup.method.first_trial:
        case "unit":
            step = jnp.ones_like(slope)
        case "decrease":
            step = same_decrease
        case "capped":
            step = jnp.minimum(1, 1.01 * same_decrease)  # 1.01, so that it settles on 1
        case "length":
            step = divide(sqrt(pair.ss), two_norm(d))
    step = jnp.where(restart, same_decrease, step)

    # With no step to go by, move a unit length or until a variable has changed by its own size,
    # whichever is further; but no further than would take a parabola to f = 0.
    unit = jnp.maximum(1, divide(1.0, reach))
    to_zero = divide(2 * jnp.abs(state.point.f), -slope)
    blind = jnp.where(restart, jnp.where(to_zero > 0, jnp.minimum(unit, to_zero), unit), 1)
    return jnp.where(state.course.opening | ~(step > 0), blind, step)

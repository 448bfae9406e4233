"""`profile`."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jaxqn._api import launch
from jaxqn._api.result import Result
from jaxqn._api.resume import check_state
from jaxqn._bounds import Box
from jaxqn._core import static
from jaxqn._core.layout import PyTree
from jaxqn._core.status import succeeded
from jaxqn._implicit import Implicit, without_derivative
from jaxqn._implicit.profile import End, Ray, end_of
from jaxqn._inputs import problem
from jaxqn._inputs.constraints import joined
from jaxqn._inputs.function import check_function
from jaxqn._inputs.options import Reporting, read_criteria
from jaxqn._runtime.cache import compiled
from jaxqn._solver import loop
from jaxqn._solver.driver import Start
from jaxqn._solver.objective import Objective
from jaxqn._solver.state import QNState

_OTHER = "fun and args do not give result.fun at result.x. Pass those of the solve."
_FAILED = "The solve did not succeed, so its intervals are NaN. See result.message."
_LOWER = (
    "profile found a lower minimum: f = {:.8g}, where the result has {:.8g}. So the intervals are "
    "NaN. Solve again from other starts, as with jaxqn.multistart, or with a tighter tolerance."
)
_LOST = "Some ends are NaN, since the solves that hold a variable there did not succeed."


class _Profile(NamedTuple):
    ends: Array  # the lower and the upper
    lowest: Array
    same: Array  # the function is that of the result


def profile(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    sigmas: ArrayLike = 1.0,
    constraints: Any = None,
) -> tuple[PyTree, PyTree]:
    """Profile-likelihood intervals for all variables, which need not be symmetric.

        >>> poisson = lambda rate: rate - 3 * jnp.log(rate)
        >>> lower, upper = jaxqn.profile(poisson, jaxqn.minimize(poisson, 1.0))
        >>> print(f"{lower:.2f} to {upper:.2f}")
        1.58 to 5.08

    Each variable is moved, with the others solved for again, until f has risen by sigmas²/2. That
    is right for a negative log-likelihood, and for a fit with `covariance="absolute"`. Any other
    fit has residuals of unknown variance, and its rise comes from the F-test.

    Args:
        fun, args: Those of the solve.
        result: From `minimize` or `least_squares`. Its bounds and what is fixed still hold.
        sigmas: The width of the intervals, in standard deviations of a normal distribution.
        constraints: Those of the solve. A result forgets them if it passes through jit or vmap.

    Returns:
        `(lower, upper)`, as pytrees like x. An end is the bound if it gets there, and ±inf if the
        data set no limit. All are NaN, with a warning outside jit, if the solve had failed or a
        lower minimum turns up.
    """
    check_function(fun, result)
    if not isinstance(result, Result) or not (state := result.state):
        raise TypeError("result must be the Result of minimize or least_squares, with its state.")
    if state.setup.equations or state.feasible.l1:
        raise ValueError("A root, or a solve with l1, has no likelihood to profile.")
    if result.status.ndim:
        raise ValueError("result holds a batch. Call profile under jax.vmap, or for one solve.")
    if np.ndim(sigmas) or not (isinstance(sigmas, jax.core.Tracer) or 0 < sigmas < math.inf):  # type: ignore[operator]
        raise ValueError(f"sigmas must be a single positive number, not {sigmas!r}.")
    constraints = result._constraints if constraints is None else constraints
    check_state(state, constraints)

    absolute = result._scale is not None and result._scale.absolute
    inputs = lax.stop_gradient((state, sigmas, absolute))
    whole, order = joined(fun, constraints), 2 if state.loss and state.duals else 1
    found = compiled(_profile, whole, args, problem.current_argument(state), *inputs, order=order)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((found, inputs))):
        _warn(found, state)
    ends = without_derivative(found.ends, result.fun + sigmas)
    lower, upper = (state.fixed.merge(state.setup.layout.unflatten(end)) for end in ends)
    return static.reveal(lower), static.reveal(upper)


def _warn(found: _Profile, state: QNState) -> None:
    if not succeeded(state.status):
        warnings.warn(_FAILED, RuntimeWarning, stacklevel=3)
    elif not found.same:
        raise ValueError(_OTHER)
    elif found.lowest < math.inf:
        warnings.warn(_LOWER.format(found.lowest, state.point.f), RuntimeWarning, stacklevel=3)
    elif jnp.isnan(found.ends).any():
        warnings.warn(_LOST, RuntimeWarning, stacklevel=3)


def _profile(fun: Callable, state: QNState, sigmas: Array, absolute: Array) -> _Profile:
    (x, f, *_), eps = state.point, state.setup.eps
    space = dataclasses.replace(problem.Space.of(state, checked=True), bounded=True)
    setup, objective, shapes = problem.pose(fun, space, x)
    objective = lax.stop_gradient(objective)
    rise, variances = _rise(state, objective, jnp.asarray(sigmas).astype(x.dtype), absolute)
    same = ~(jnp.abs(objective.value(x) - f) > eps**0.5 * jnp.abs(f) + 0.01 * rise)

    lower, upper = state.feasible[:2] or (x - jnp.inf, x + jnp.inf)
    criteria = read_criteria(None, None, None, None, None, penalised=bool(state.duals))
    rest = problem.unevaluated(shapes), state.fixed, state.loss, state.max_step, objective.may_level

    def end(index: Array, sign: Array) -> End:
        own = (jnp.arange(x.size, dtype=index.dtype) == index).reshape(x.shape)
        pick = lambda v: jnp.sum(jnp.where(own, v, 0))

        def solve(near: Array, distance: Array) -> QNState:
            t = state.feasible.project(setup.layout.round(x + sign * distance))
            box = Box(jnp.where(own, t, lower), jnp.where(own, t, upper))
            start = Start(setup, criteria.typed(x.dtype), box, near, None, *rest)
            return loop.run(start.state(), objective, 0)[0]

        room = jnp.where(sign > 0, upper - x, x - lower)
        room = pick(jnp.where(state.fixed.entries(setup.layout), 0, room))
        size = pick(jnp.where(x == 0, state.progress.typical, jnp.abs(x)))
        guess = jnp.sqrt(2 * rise * pick(variances(own.astype(x.dtype))))
        guess = jnp.where((guess > 0) & (guess < jnp.inf), guess, size / 10)
        return end_of(solve, state, rise, Ray(room, jnp.maximum(guess, 16 * eps * size), size))

    signs = jnp.repeat(jnp.array([-1, 1], x.dtype), x.size)
    indices = jnp.tile(jnp.arange(x.size, dtype=jnp.int32), 2)
    distances, lowest = lax.map(lambda pair: end(*pair), (indices, signs))
    steps = (signs * distances).reshape(2, *x.shape)
    ends = jax.vmap(lambda step: state.feasible.project(x + step))(steps)
    lowest = jnp.min(lowest)
    return _Profile(jnp.where(same & (lowest == jnp.inf), ends, jnp.nan), lowest, same)


def _rise(
    state: QNState, objective: Objective, sigmas: Array, absolute: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """That of f at the ends, and a rough product with the inverse Hessian."""
    if not state.loss:
        return sigmas**2 / 2, lambda v: state.setup.method.apply(state.memory, v)
    errors = launch.covariance_of(state, objective, Reporting(0, False, Implicit(), True), absolute)
    scale: Any = errors.scale
    quantile = jnp.where(absolute, sigmas, _student(scale.dof, ndtr(-sigmas)))
    rise = jnp.where(scale.variance < jnp.inf, scale.variance * quantile**2 / 2, jnp.inf)
    return rise, lambda v: v * jnp.diag(errors.matrix) / scale.variance


def _student(dof: Array, tail: Array) -> Array:
    """The t that leaves this upper tail. Its square is the F of the test."""
    from scipy.special import stdtrit  # slow to import

    quantile = lambda dof, tail: np.asarray(-stdtrit(dof, tail), tail.dtype)
    return jax.pure_callback(quantile, tail, dof, tail, vmap_method="broadcast_all")

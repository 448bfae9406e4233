"""`profile`."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn._api import eager
from jaxqn._api.launch import Job
from jaxqn._api.models import NeedsJax
from jaxqn._api.profiling import Profile, all_ends, traced_ends
from jaxqn._api.result import Result
from jaxqn._api.resume import check_state, with_jac
from jaxqn._core import static
from jaxqn._core.engine import on_numpy, xp
from jaxqn._core.layout import PyTree
from jaxqn._core.status import succeeded
from jaxqn._implicit.nan_tangents import without_derivative
from jaxqn._implicit.options import Implicit
from jaxqn._inputs import problem
from jaxqn._inputs.constraints import listed
from jaxqn._inputs.fixed import read_only
from jaxqn._inputs.function import check_function
from jaxqn._inputs.options import Reporting
from jaxqn._runtime import capacity
from jaxqn._runtime.cache import compiled
from jaxqn._runtime.settings import own_settings
from jaxqn._solver.state import QNState

# For more variables the thousands of solves repay compiling them.
_MOST_ON_NUMPY = 40
_OTHER = "fun and args do not give result.fun at result.x. Pass those of the solve."
_FAILED = "The solve did not succeed, so its intervals are NaN. See result.message."
_LOWER = (
    "profile found a lower minimum: f = {:.8g}, where the result has {:.8g}. So the intervals are "
    "NaN. Solve again from other starts, as with jaxqn.multistart, or with a tighter tolerance."
)
_LOST = "Some ends are NaN, since the solves that hold a variable there did not succeed."
_ROUNDED = "The intervals are NaN, since f is so large that its rounding hides them. Use float64."


@own_settings
def profile(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    sigmas: ArrayLike = 1.0,
    only: Any = None,
    constraints: Any = None,
) -> tuple[PyTree, PyTree]:
    """Profile-likelihood intervals, which need not be symmetric.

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
        only: Bools, as for `fixed=`, for the variables to profile. The other intervals are NaN.
            They cannot be traced.
        constraints: Those of the solve. A result forgets them if it passes through jit or vmap.

    Returns:
        `(lower, upper)`, as pytrees like x. An end is the bound if it gets there, and ±inf if the
        data set no limit. All are NaN, with a warning outside jit, if the solve had failed or a
        lower minimum turns up.
    """
    check_function(fun, result)
    if not isinstance(result, Result) or not (state := result.state):
        raise TypeError("result must be the Result of minimize or least_squares, with its state.")
    if state.setup.returns.is_system or state.feasible.l1:
        raise ValueError("A root, or a solve with l1, has no likelihood to profile.")
    if result.status.ndim:
        raise ValueError("result holds a batch. Call profile under jax.vmap, or for one solve.")
    if np.ndim(sigmas) or not (isinstance(sigmas, jax.core.Tracer) or 0 < sigmas < math.inf):  # type: ignore[operator]
        raise ValueError(f"sigmas must be a single positive number, not {sigmas!r}.")
    constraints = listed(result._constraints if constraints is None else constraints)
    check_state(state := with_jac(state, False), constraints)

    marks = read_only(only, static.hide_like(result.x, state.structure))
    chosen = _places(state, marks)
    # It keeps a point for each end, and two such sets at a time. A fit needs its covariance too.
    count = max(2 * chosen.size / state.point.x.size, bool(state.loss))
    capacity.check_matrix("profile", state.point.x, "Pass only=, or fix most variables.", count)

    job = Job.of(fun, constraints, args, Reporting(0, False, Implicit(), False), None, state.loss)
    job = job.given(state.setup.returns)

    def on_host(x64: bool | None) -> tuple[Profile, PyTree]:
        if chosen.size > _MOST_ON_NUMPY and state.noise is None:
            raise NeedsJax
        own, objective = eager.reopened(job, state, x64)
        with on_numpy(own.point.x.dtype), eager.threads(objective):
            found = all_ends(objective, own, sigmas, chosen)
            ends = _as_trees(own, found.ends, marks)
        return found, ends if objective.is_differenced else jax.device_put(ends)

    def in_one_program() -> tuple[Profile, PyTree]:
        inputs = problem.current_argument(state), *lax.stop_gradient((state, sigmas)), chosen
        order = 2 if state.loss and state.duals else 1
        found = compiled(traced_ends, job.fun, args, *inputs, order=order)
        return found, _as_trees(state, without_derivative(found.ends, result.fun + sigmas), marks)

    inputs = state, sigmas, args
    found, ends = eager.on_either_engine(on_host, in_one_program, inputs, state.noise is not None)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((found, inputs))):
        _warn(found, state, chosen)
    return static.reveal(ends)


def _places(state: QNState, marks: list[np.ndarray]) -> np.ndarray:
    """Those of the marked variables in the solver's vector."""
    pairs = zip(state.fixed.of_moving(marks), state.setup.layout.leaves, strict=True)
    flags = [np.tile(mark.ravel(), 1 + (leaf.dtype.kind == "c")) for mark, leaf in pairs]
    if not (places := np.flatnonzero(np.concatenate(flags))).size:
        raise ValueError("only marks no variable that is free. Set at least one to True.")
    return places.astype(np.int32)


def _as_trees(state: QNState, ends: Array, marks: list[np.ndarray]) -> tuple[PyTree, ...]:
    def shown(mark: np.ndarray, leaf: Array) -> Array:
        if mark.all() or not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        nothing = complex(math.nan, math.nan) if np.iscomplexobj(leaf) else math.nan
        return xp.where(mark, leaf, nothing).astype(leaf.dtype)[()]

    trees = (state.fixed.merge(state.setup.layout.unflatten(end)) for end in ends)
    return tuple(jax.tree.map(shown, state.structure.unflatten(marks), tree) for tree in trees)


def _warn(found: Profile, state: QNState, chosen: np.ndarray) -> None:
    if not succeeded(state.status):
        warnings.warn(_FAILED, RuntimeWarning, stacklevel=4)
    elif not found.same:
        raise ValueError(_OTHER)
    elif found.rounded:
        warnings.warn(_ROUNDED, RuntimeWarning, stacklevel=4)
    elif found.lowest < math.inf:
        warnings.warn(_LOWER.format(found.lowest, state.point.f), RuntimeWarning, stacklevel=4)
    elif np.isnan(np.asarray(found.ends).reshape(2, -1)[:, chosen]).any():
        warnings.warn(_LOST, RuntimeWarning, stacklevel=4)

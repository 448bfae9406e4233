"""`propagate`: the errors of a function of the answer."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxqn._api import eager, models
from jaxqn._api.launch import Job
from jaxqn._api.result import Result
from jaxqn._core.arithmetic import divide, epsilon, matmul, stop_gradient, two_norm
from jaxqn._core.control import at_once
from jaxqn._core.engine import on_numpy, to_numpy, xp
from jaxqn._core.layout import PyTree
from jaxqn._implicit.nan_tangents import without_derivative
from jaxqn._implicit.options import Implicit
from jaxqn._inputs import problem
from jaxqn._inputs.function import Form, check_function
from jaxqn._inputs.options import Reporting, read_loss
from jaxqn._objectives.model import Model
from jaxqn._runtime.cache import compiled
from jaxqn._runtime.settings import own_settings
from jaxqn._solver.state import Returns


@own_settings
def propagate(fun: Callable[..., Any], result: Result, args: Any = ()) -> tuple[PyTree, PyTree]:
    """A function of the parameters with its errors, such as a half-life or a band around a curve.

        >>> t, y = jnp.arange(5.0), jnp.array([2.0, 1.3, 0.7, 0.5, 0.2])
        >>> decay = lambda p: p["a"] * jnp.exp(-p["k"] * t) - y
        >>> fit = jaxqn.least_squares(decay, {"a": 1.0, "k": 1.0}, covariance=True)
        >>> print("{:.2f} ± {:.2f}".format(*jaxqn.propagate(lambda p: jnp.log(2) / p["k"], fit)))
        1.39 ± 0.09

    This is the delta method: the variances are the diagonal of JCJᵀ, for the covariance C and the
    Jacobian J of `fun`. It is right if `fun` is nearly linear within the errors. After a sparse
    factor, an error that correlations cut to under √eps of its parts is given as that much.

    Args:
        fun: `fun(x, *args)`, returning any pytree of arrays. Outside jit, any Python function.
        result: Of one solve with `covariance=`.

    Returns:
        `(value, stderr)`, as two pytrees alike. An error is inf if the value depends on a variable
        that the data do not determine, and NaN if the solve had failed. It has no derivative.
    """
    check_function(fun, result)
    if not isinstance(result, Result) or not (state := result.state):
        raise TypeError("result must be the Result of one solve, such as multistart's best.")
    if result._covariance is None:
        raise ValueError("result must be that of a solve with covariance=. Solve again with it.")
    if result.status.ndim:
        raise ValueError("result holds a batch. Call propagate under jax.vmap, or for one solve.")
    form = Form(state.fixed, state.setup.layout, Returns("residuals"))
    argument = problem.current_argument(state)
    inputs: tuple = (
        form,
        state.point.x,
        state.feasible,
        result._stderr,
        result._covariance,
        result._root,
    )

    def on_host(x64: bool | None) -> tuple[PyTree, PyTree]:
        x, box, stderr, C, F = to_numpy(inputs[1:])
        own = form if x64 is None else dataclasses.replace(form, layout=form.layout.widened())
        first = models.FirstCall(own, x.astype(own.layout.dtype), box, argument, x64)
        job = Job(fun, args, Reporting(0, False, Implicit(), False), None, read_loss("linear", 1))
        with on_numpy(first.x.dtype):
            model = models.objective_of(job, first, job.loss).model
            found = _propagated(model, own, first.x, box, stderr, C, F)
        return found if model.is_differenced else jax.device_put(found)

    def in_one_program() -> tuple[PyTree, PyTree]:
        value, stderr = compiled(_traced, fun, args, argument, *inputs)
        return value, without_derivative(stderr, result.fun)

    return eager.on_either_engine(on_host, in_one_program, (inputs, args), state.noise is not None)


def _traced(fun: Callable, form: Form, x: Array, *rest: Any) -> tuple[PyTree, PyTree]:
    return _propagated(form.traced(fun, x), form, x, *rest)


def _propagated(
    model: Model, form: Form, x: Array, box: Any, stderr: PyTree, C: Array, F: Array | None
) -> tuple[PyTree, PyTree]:
    errors = form.layout.flatten(form.fixed.variables(stderr))
    constant, near, errors, C, F = stop_gradient((model, box.off_zero_bounds(x), errors, C, F))
    slopes = xp.where(errors[:, None] == 0, 0, constant.derivative(near)[0])  # Jᵀ
    unknown = xp.any(xp.isinf(errors)[:, None] & (slopes != 0), axis=0)
    if F is None:
        sizes = _from_matrix(slopes, xp.where(xp.isinf(errors), 0, errors), C)
    else:
        sizes = at_once(two_norm, matmul(F, slopes).T)
    sizes = xp.where(xp.any(xp.isnan(errors)), xp.nan, xp.where(unknown, xp.inf, sizes))
    layout = model.facts.layout
    return layout.unflatten(model.values(x)[0]), layout.unflatten(sizes)


def _from_matrix(slopes: Array, errors: Array, C: Array) -> Array:
    parts = errors[:, None] * slopes
    alone = at_once(two_norm, parts.T)
    correlations, shares = (
        divide(divide(C, errors[:, None]), errors[None]),
        divide(parts, alone[None]),
    )
    correlations = xp.where(xp.eye(len(C), dtype=bool), 1, correlations)
    left = xp.sum(shares * matmul(correlations, shares), axis=0)
    return alone * xp.sqrt(xp.maximum(left, epsilon(C)))

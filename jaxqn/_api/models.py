"""The models of a solve outside jit: each function is compiled if JAX can trace it, and otherwise
differenced. A fault that is no matter of tracing is left for the compiled solve to explain.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._api.launch import Job, Plain
from jaxqn._bounds import FeasibleSet
from jaxqn._core import data, precision, static
from jaxqn._core.engine import on_jax, on_numpy
from jaxqn._core.layout import PyTree
from jaxqn._inputs.constraints import Joined
from jaxqn._inputs.function import Form
from jaxqn._inputs.plain_constraints import PlainRows
from jaxqn._objectives.loss import Loss
from jaxqn._objectives.model import Model
from jaxqn._objectives.objective import Objective
from jaxqn._runtime import tracing
from jaxqn._runtime.cache import Examined
from jaxqn._runtime.compiled_model import Compiled

# Each gradient takes two calls for each variable, and each Jacobian is dense.
_MOST_DIFFERENCED = 1000
_TOO_MANY = (
    "JAX cannot trace or differentiate a function, and differences serve only up to {:,} "
    "variables. Write it in jax.numpy, or return its gradient too and pass has_grad=True. "
    "jax.jit(fun)(x0) shows what JAX objects to."
)
_TRACING = jax.errors.JAXTypeError, jax.errors.JAXIndexError


class NeedsFloat64(Exception):
    """A function must be differenced, so the solve begins again in float64."""


class NeedsJax(Exception):
    """The call is under a transformation, on a mesh or debugged, or a function is at fault."""


class FirstCall(NamedTuple):
    """Where a solve's functions are first called."""

    form: Form
    x: Any
    box: FeasibleSet
    argument: Callable  # gives what they are called with, and can be traced
    x64: bool | None  # the user's own setting, once the solve is in float64 for differences

    @property
    def bounds(self) -> np.ndarray:
        return np.array(self.box[:2] or [self.x - np.inf, self.x + np.inf])


def objective_of(job: Job, first: FirstCall, loss: Loss | None) -> Objective:
    fun, rows = (job.fun.fun, job.fun.rows) if isinstance(job.fun, Joined) else (job.fun, None)
    model, of_rows = _compiled(job, fun, first, job.order), None
    if rows:
        order = 2 if job.reporting.covariance and not loss else 1
        of_rows = _compiled(job, rows, first._replace(form=first.form.of_rows), order)
    if first.x64 is None and not (model and (of_rows or not rows)):
        raise NeedsFloat64
    args = job.args if isinstance(job.args, tuple) else (job.args,)
    x, outside = first.box.project(first.x), functools.partial(_outside, first.x64, bool(job.plain))
    if rows and not of_rows:
        of_rows = PlainRows(job.constraints, args, first.form, x, first.bounds, outside)
    if not model:
        given, step, _ = job.plain or Plain()
        call = outside(lambda x: fun(x, *args))
        model = first.form.differenced(call, x, first.bounds, given=given, step=step)
    return first.form.objective(model, loss, of_rows)


def _compiled(job: Job, fun: Callable, first: FirstCall, order: int) -> Model | None:
    """None if it must be differenced."""
    if job.plain:
        return None
    with on_jax():
        function = _examined(fun, job.args, first, order)
        model = function and Compiled(function, first.form, first.x)
        if model and (model.facts.sloped if model.facts.depends else _is_constant(function, first)):
            return model
    if first.x.size > _MOST_DIFFERENCED and not first.form.returns.has_grad:
        raise ValueError(_TOO_MANY.format(_MOST_DIFFERENCED))
    return None


def _examined(fun: Callable, args: Any, first: FirstCall, order: int) -> Examined | None:
    """None if JAX cannot trace it, although it runs."""
    refusal = None
    try:
        call = tracing.Call.of(fun, args)
        if function := Examined.of(call, fun, first.argument, (), order):
            return function
    except ValueError as error:  # of data that float32 would spoil, which NumPy's float64 does not
        refusal = error
    args = args if isinstance(args, tuple) else (args,)
    closed = lambda x: fun(x, *args)
    if not (fault := _fault(closed, (), first)):
        if refusal:
            raise refusal
        if args and _fault(fun, args, first):  # it needs them as they are, as to set a shape
            return _examined(closed, (), first, order)
        raise NeedsJax
    if not refusal and not _fault(fun, args, first):  # it needs them as JAX's, as for an index
        raise NeedsJax
    try:
        _outside(first.x64, False, closed)(_concrete(first))
    except Exception as error:
        if issubclass(fault, _TRACING) and not isinstance(error, _TRACING):
            raise error from None
        raise NeedsJax from None
    return None


def _fault(fun: Callable, args: Any, first: FirstCall) -> type | None:
    """What tracing it raises. A traceback would keep JAX's float32 copies of the data alive."""
    try:
        function, numbers = tracing.Call.of(fun, args)
        run = lambda argument, numbers: static.hide(function(argument(), numbers), static.is_array)
        jax.eval_shape(run, first.argument, numbers)
    except Exception as error:
        return type(error)
    return None


def _concrete(first: FirstCall) -> PyTree:
    with on_numpy(first.x.dtype):
        variables = first.form.layout.unflatten(first.box.project(first.x))
        return static.reveal(first.form.fixed.merge(variables))


def _is_constant(function: Any, first: FirstCall) -> bool:
    """Whether its trace, which ignores x, is true. It may have caught the error of tracing."""
    run = lambda x: jax.tree.leaves(function.call.function(x, function.call.numbers))
    with contextlib.suppress(Exception):
        traced = jax.jit(lambda argument: run(argument()))(first.argument)
        return all(
            map(functools.partial(np.allclose, equal_nan=True), traced, run(_concrete(first)))
        )
    return True


def _outside(x64: bool | None, only_numpy: bool, fun: Callable) -> Callable:
    """`fun`, under the user's own settings. It gets JAX's arrays if it fails on NumPy's."""
    convert: list[Callable] = []
    as_jax = lambda x: jax.tree.map(lambda a: jnp.asarray(a) if static.is_number(a) else a, x)

    def call(x: PyTree) -> Any:
        with on_jax(), contextlib.nullcontext() if x64 is None else precision.x64(x64):
            if not convert:
                try:
                    returned = fun(x)
                except (AttributeError, TypeError) as error:
                    if only_numpy:
                        raise
                    try:
                        returned = fun(as_jax(x))
                    except Exception:
                        raise error from None
                    convert.append(as_jax)
                else:
                    convert.append(lambda x: x)
            else:
                returned = fun(convert[0](x))
        return jax.tree.map(lambda a: data.unmasked(data.values(a), "The result of fun"), returned)

    return call

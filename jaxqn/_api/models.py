"""The models of a solve outside jit: each function is compiled if JAX can trace it, and otherwise
differenced. A fault that is no matter of tracing is left for the compiled solve to explain.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn._api.launch import Job, Plain
from jaxqn._bounds import FeasibleSet
from jaxqn._core import static
from jaxqn._core.engine import on_jax, on_numpy
from jaxqn._core.layout import PyTree
from jaxqn._inputs.constraints import Joined
from jaxqn._inputs.function import Form
from jaxqn._inputs.jacobian import WithJacobian
from jaxqn._inputs.outside import Outside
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
    "variables. Write it in jax.numpy, or pass sparsity= or jac=, or for minimize has_grad=True. "
    "jax.jit(fun)(x0) shows what JAX objects to."
)
# A trace is true if it is this near, which rounding to float32 easily is.
_AGREEMENT = 1e-3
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
        with on_numpy(self.x.dtype):
            box = self.box.l1.evaluable if self.box.l1 else self.box
        return np.array(box[:2] or [self.x - np.inf, self.x + np.inf])

    def project(self, x: np.ndarray) -> Any:
        return np.clip(x, *self.bounds)

    def tree(self, x: np.ndarray) -> PyTree:
        with on_numpy(x.dtype):
            return static.reveal(self.form.fixed.merge(self.form.layout.unflatten(self.project(x))))


def objective_of(job: Job, first: FirstCall, loss: Loss | None) -> Objective:
    fun, rows = (job.fun.fun, job.fun.rows) if isinstance(job.fun, Joined) else (job.fun, None)
    model, of_rows = _compiled(job, fun, first, job.order), None
    if rows:
        order = 2 if job.newton or (job.reporting.covariance and not loss) else 1
        of_rows = _compiled(job, rows, first._replace(form=first.form.of_rows), order)
    if first.x64 is None and not (model and (of_rows or not rows)):
        raise NeedsFloat64
    args = job.args if isinstance(job.args, tuple) else (job.args,)
    x = first.project(first.x)
    outside = functools.partial(Outside, x64=first.x64, only_numpy=bool(job.plain))
    if rows and not of_rows:
        of_rows = PlainRows(job.constraints, args, first.form, x, first.bounds, outside)
    if not model:
        given, step, _ = job.plain or Plain()
        fun, jac = (fun.fun, fun.jac) if isinstance(fun, WithJacobian) else (fun, None)
        call, jac = outside(_closed(fun, args)), jac and outside(_closed(jac, args))
        model = first.form.differenced(call, x, first.bounds, jac, given=given, step=step)
    return first.form.objective(model, loss, of_rows)


def _compiled(job: Job, fun: Callable, first: FirstCall, order: int) -> Model | None:
    """None if it must be differenced. In a float64 of our own it would be another function."""
    if job.plain:
        return None
    with on_jax():
        if first.x64 is not False and (function := _examined(fun, job.args, first, order)):
            model = Compiled(function, first.form, first.x)
            is_true = _is_true(model, function, _closed(fun, job.args), first)
            if is_true and (model.facts.sloped or not model.facts.depends):
                return model
    returns = first.form.returns
    if first.x.size > _MOST_DIFFERENCED and not (
        returns.has_grad or returns.has_jac or returns.structure
    ):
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
    closed = _closed(fun, args)
    if not (fault := _fault(closed, (), first)):
        if refusal:
            raise refusal
        if _fault(fun, args, first):  # it needs them as they are, as to set a shape
            return _examined(closed, (), first, order)
        raise NeedsJax
    if not refusal and not _fault(fun, args, first):  # it needs them as JAX's, as for an index
        raise NeedsJax
    try:
        returned = Outside(closed, first.x64)(first.tree(first.x))
    except Exception as error:
        if issubclass(fault, _TRACING) and not isinstance(error, _TRACING):
            raise error from None
        raise NeedsJax from None
    if _is_traced(returned):  # by a transformation around the solve
        raise NeedsJax
    return None


def _closed(fun: Callable, args: Any) -> Callable:
    return lambda x: fun(x, *args if isinstance(args, tuple) else (args,))


def _fault(fun: Callable, args: Any, first: FirstCall) -> type | None:
    """What tracing it raises. A traceback would keep JAX's float32 copies of the data alive."""
    try:
        function, numbers = tracing.Call.of(fun, args)
        run = lambda argument, numbers: static.hide(function(argument(), numbers), static.is_array)
        jax.eval_shape(run, first.argument, numbers)
    except Exception as error:
        return type(error)
    return None


def _is_true(model: Model, function: Examined, fun: Callable, first: FirstCall) -> bool:
    """Whether the trace gives what the function does with numbers.

    It may have caught the error of tracing, or have got a table's values in place of the table.
    Running JAX's operations one by one would take long, so a function of those is trusted.
    """

    def uses_jax() -> bool:
        outputs: list = []
        with contextlib.suppress(Exception):
            jax.eval_shape(lambda: outputs.append(_is_traced(fun(first.tree(first.x)))))
        return all(outputs)

    def agrees(x: Any) -> bool:
        with contextlib.suppress(Exception), on_numpy(x.dtype):
            own = (lambda x: fun(x)[0]) if first.form.returns.has_jac else fun
            known = first.form.numbers(Outside(own, None), x)
            misfit = np.max(np.abs(np.nan_to_num(model.values(x)[0]) - np.nan_to_num(known)))
            return misfit <= _AGREEMENT * np.max(np.abs(np.nan_to_num(known)))
        return True

    if model.facts.depends and function.remembered("uses_jax", uses_jax):
        return True
    # At an answer the values may be all rounding, so a point beside it has the last word.
    beside = first.x + np.where(first.x == 0, 1, first.x) / 10
    return agrees(first.project(first.x)) or agrees(first.project(beside))


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))

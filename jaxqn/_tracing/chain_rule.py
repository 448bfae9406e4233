"""The chain rule with 0·inf = 0.

A finite model can hold a step of infinite slope, as √(Dt) does at t = 0, or one that overflows, as
1/(1 + exp(z)) does. A tangent or cotangent of 0 stays 0 through such a step, where JAX would
give NaN. A nonzero one times an infinite slope stays infinite.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxqn._core.sharding import mesh_of
from jaxqn._tracing.programs import CALLS, is_program, is_scaling, name, needed, within

# These have an infinite slope, or turn an infinite input into a finite value.
_SINGULAR = {
    "sqrt", "rsqrt", "cbrt", "pow", "div", "log", "log1p", "logistic", "tanh", "erf", "erfc",
    "atan", "atan2", "asin", "acos", "acosh",
}  # fmt: skip

# An overflow of one of these shows in the value, unless another of them or a choice hides it.
_OVERFLOWING = {"exp", "exp2", "expm1", "sinh", "cosh"}
_HIDING = {*_OVERFLOWING, "min", "max", "clamp", "select_n", "reduce_min", "reduce_max"}

_CALLS = {*CALLS, "scan", "while", "cond"}


def may_meet_infinity(program: Any) -> bool:
    """Whether the derivative of the program can hold 0·inf where its value is finite."""
    overflowing: set[int] = set()
    for eqn in needed(program):
        names = [*map(name, within(eqn))]
        overflows = not _OVERFLOWING.isdisjoint(names)
        fed = any(id(v) in overflowing for v in eqn.invars)
        hiders = sum(found in _HIDING for found in names)
        if not _SINGULAR.isdisjoint(names) or (fed and hiders) or (overflows and hiders > 1):
            return True
        overflowing.update(map(id, eqn.outvars if fed or overflows else ()))
    return False


def guarded(linear: Callable, wanted: bool = True) -> Callable:
    """A linear map from `jax.linearize` or `jax.vjp`, with 0·inf = 0 in its products."""

    def apply(*tangents: Any) -> Any:
        program, shapes = jax.make_jaxpr(linear, return_shape=True)(*tangents)
        if not mesh_of((tangents, program.consts)):
            program = _rewritten(program)
        outputs = jaxpr_as_fun(program)(*jax.tree.leaves(tangents))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return apply if wanted else linear


def _rewritten(value: Any) -> Any:
    if type(value) is tuple:  # the branches of a `cond`
        return tuple(map(_rewritten, value))
    if not is_program(value):
        return value
    if not isinstance(value, Jaxpr):  # older JAX wraps it
        return ClosedJaxpr(_rewritten(value.jaxpr), value.consts)
    return value.replace(eqns=[*map(_with_guard, value.eqns)])


def _with_guard(eqn: Any) -> Any:
    if eqn.primitive.name in _CALLS:
        return eqn.replace(params={key: _rewritten(v) for key, v in eqn.params.items()})
    guard = {lax.mul_p: _times, lax.div_p: _over}.get(eqn.primitive)
    if not guard or any(eqn.params.values()) or any(map(is_scaling, eqn.invars)):
        return eqn
    inexact = jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.inexact)
    return eqn.replace(primitive=guard, params={}) if inexact else eqn


def _primitive(label: str, plain: Callable, annuls: Callable) -> Primitive:
    """`plain(a, b)`, but 0 where a is 0 or b `annuls` it. JAX cannot transpose a test of a."""

    def compute(a: Array, b: Array) -> Array:
        result = plain(a, b)
        return jnp.where((a == 0) | annuls(a, b), jnp.zeros_like(result), result)

    def result_type(a: Any, b: Any) -> Any:
        shape = jnp.broadcast_shapes(a.shape, b.shape)
        return (a if a.ndim else b).update(shape=shape, weak_type=a.weak_type and b.weak_type)

    primitive = Primitive(label)
    primitive.def_impl(compute)
    primitive.def_abstract_eval(result_type)
    mlir.register_lowering(primitive, mlir.lower_fun(compute, multiple_results=False))
    batching.defbroadcasting(primitive)
    ad.primitive_transposes[primitive] = functools.partial(_transposed, primitive)
    return primitive


def _transposed(primitive: Primitive, cotangent: Any, a: Any, b: Any) -> list:
    first = ad.is_undefined_primal(a)
    shape, factor = (a.aval.shape, b) if first else (b.aval.shape, a)
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    whole = primitive.bind(cotangent, factor)
    spread = [k for k in range(whole.ndim) if not shape or shape[k] != whole.shape[k]]
    summed = jnp.sum(whole, spread).reshape(shape) if spread else whole
    return [summed, None] if first else [None, summed]


def _overflows(a: Array, b: Array) -> Array:
    """The slope of a huge divisor overflows just before the divisor does."""
    return jnp.abs(b) > jnp.where(jnp.isinf(a), 1e-4, 1) * jnp.finfo(b.dtype).max


_times = _primitive("jaxqn_times", lax.mul, lambda a, b: b == 0)
_over = _primitive("jaxqn_over", lax.div, _overflows)
ad.defjvp(_times, lambda da, a, b: _times.bind(da, b), lambda db, a, b: _times.bind(db, a))
ad.defjvp(
    _over,
    lambda da, a, b: _over.bind(da, b),
    lambda db, a, b: -_over.bind(_times.bind(db, _over.bind(a, b)), b),
)

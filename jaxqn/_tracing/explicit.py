"""A function as a program whose constants are arguments, so that it holds no tracer."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxpr_as_fun

from jaxqn._core.layout import PyTree
from jaxqn._tracing import programs

Explicit = Callable[[Sequence[Array], Any], Any]

_REF = (
    "fun uses a jax.Ref, but it must be pure. Read the value first, and pass it: args=(ref[...],)."
)


class _CapturedTracer(Exception):
    pass


CAPTURED_TRACER = jax.errors.UnexpectedTracerError, _CapturedTracer


def with_explicit_constants(
    fun: Callable, x: PyTree, pruned: bool = False
) -> tuple[list[Array], Explicit, Any, Jaxpr]:
    """Run the user's code once: its constants, function, shapes of what it returns, and program.

    A `pruned` one leaves out what its outputs do not need, and with that any side effect.
    """
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)(x)
    structure = jax.tree.structure(shapes)
    if any(isinstance(jax.typeof(constant), jax.ref.AbstractRef) for constant in closed.consts):
        raise TypeError(_REF)
    constants = [jnp.asarray(constant) for constant in closed.consts]
    jaxpr = closed if isinstance(closed, Jaxpr) else closed.jaxpr  # older JAX wraps it
    if pruned:
        jaxpr = jaxpr.replace(eqns=programs.needed(jaxpr))

    def evaluate(constants: Sequence[Array], x: PyTree) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(x))
        )

    return constants, traced(evaluate, constants, x), shapes, jaxpr


def traced(function: Explicit, constants: Sequence[Any], x: PyTree) -> Explicit:
    """`function`, traced once and for all."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(constants, x)
    if any(isinstance(constant, jax.core.Tracer) for constant in closed.consts):
        raise _CapturedTracer
    flat, structure = jaxpr_as_fun(closed), jax.tree.structure(shapes)
    return lambda constants, x: jax.tree.unflatten(structure, flat(*constants, *jax.tree.leaves(x)))

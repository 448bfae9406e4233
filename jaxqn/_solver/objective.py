"""The objective as the solver sees it: a traced function of a vector, with explicit constants."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxpr_as_fun

from jaxqn._bounds import FeasibleSet
from jaxqn._core import chain_rule, programs
from jaxqn._core.arithmetic import dot
from jaxqn._core.layout import Layout, PyTree
from jaxqn._solver.rows import Rows

Program = Callable[[Sequence[Array], Any], Any]

# Forward mode takes a pass for each variable, and holds them all at once.
_MOST_FORWARD = 1000

_FORWARD_ONLY = (
    "fun holds a lax.while_loop, which JAX differentiates only in forward mode, and that is too "
    "slow for so many variables. Use lax.scan with a fixed number of steps, or jax.custom_vjp."
)
_REF = (
    "fun uses a jax.Ref, but it must be pure. Read the value first, and pass it: args=(ref[...],)."
)


class Point(NamedTuple):
    """One evaluation, in the solver's dtype. `output` is (value, aux) as the user gave them."""

    x: Array
    f: Array
    g: Array
    output: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """x ↦ Point. Whatever the function closed over is a leaf, to be batched or differentiated."""

    constants: Sequence[Array]
    program: Program = dataclasses.field(metadata={"static": True})
    value_program: Program = dataclasses.field(metadata={"static": True})  # with no gradient
    guard: bool = dataclasses.field(metadata={"static": True})  # a derivative may meet 0·inf
    may_level: bool = dataclasses.field(metadata={"static": True})  # f may only approach its limit

    @classmethod
    def of(cls, output: Callable, layout: Layout, x: Array) -> tuple[Objective, Any]:
        """From the user's tree ↦ (value, aux). Returns the shapes of those two as well."""
        constants, plain, shapes = with_explicit_constants(output, layout.unflatten(x))
        program = jax.make_jaxpr(plain)(constants, layout.unflatten(x))
        guard, may_level = chain_rule.may_meet_infinity(program), programs.may_level_out(program)

        def evaluate(constants: Sequence[Array], x: Array) -> Point:
            output = functools.partial(plain, constants)
            try:
                return _point(value_and_grad(output, guard), layout, x)
            except ValueError as error:
                if "while_loop" not in str(error):
                    raise
                if x.size > _MOST_FORWARD:
                    raise ValueError(_FORWARD_ONLY) from error
                return _forward_point(output, layout, x, guard)

        def value(constants: Sequence[Array], x: Array) -> Array:
            return plain(constants, layout.unflatten(x))[0].astype(x.dtype)

        with contextlib.suppress(*CAPTURED_TRACER):
            return cls(constants, traced(evaluate, constants, x), value, guard, may_level), shapes
        # A custom derivative rule has closed over a traced value, so it cannot be applied later.
        return cls.with_gradient(value_and_grad(output, guard), layout, x)

    @classmethod
    def with_gradient(cls, both: Callable, layout: Layout, x: Array) -> tuple[Objective, Any]:
        """The same, from tree ↦ ((value, aux), gradient)."""
        evaluate = functools.partial(_point, both, layout)
        constants, program, shapes = with_explicit_constants(evaluate, x)
        value = lambda *inputs: program(*inputs).f
        return cls(constants, program, value, guard=False, may_level=True), shapes.output

    def __call__(self, x: Array) -> Point:
        return self.program(self.constants, x)

    def value(self, x: Array) -> Array:
        return self.value_program(self.constants, x)

    def penalised(self, feasible: FeasibleSet) -> Objective:
        """With any L1 penalty, as it is in this orthant. Its terms become two more constants."""
        if not feasible.l1:
            return self
        plain, plain_value = self.program, self.value_program
        penalty = lambda constants, x: constants[-2] + dot(constants[-1], x)

        def program(constants: Sequence[Array], x: Array) -> Point:
            _, f, g, (value, aux) = plain(constants[:-2], x)
            f += penalty(constants, x)
            return Point(x, f, g + constants[-1], (f.astype(value.dtype), aux))

        value = lambda constants, x: plain_value(constants[:-2], x) + penalty(constants, x)
        constants = [*self.constants, feasible.l1.offset, feasible.l1.slopes]
        return Objective(constants, program, value, self.guard, self.may_level)

    def weighted(self, weight: Array | None) -> Objective:
        """With this weight on the residuals of a fit, which is its first constant."""
        return self if weight is None else self.replaced([0], [weight])

    def rows(self, x: Array) -> Rows | None:
        """Those of any constraints."""
        return None

    def values(self, chosen: Sequence[int]) -> list[Array]:
        """The chosen constants."""
        return [self.constants[i] for i in chosen]

    def replaced(self, chosen: Sequence[int], values: Sequence[Array]) -> Objective:
        changed = dict(zip(chosen, values, strict=True))
        constants = [changed.get(i, constant) for i, constant in enumerate(self.constants)]
        return dataclasses.replace(self, constants=constants)

    def varying(self, chosen: Sequence[int]) -> Callable[[Array, list[Array]], Point]:
        """The objective as a function of x and the chosen constants."""
        return lambda x, values: self.replaced(chosen, values)(x)


class _CapturedTracer(Exception):
    pass


CAPTURED_TRACER = jax.errors.UnexpectedTracerError, _CapturedTracer


def value_and_grad(output: Callable, guard: bool) -> Callable:
    """Of tree ↦ (value, aux)."""

    def both(tree: PyTree) -> tuple[Any, PyTree]:
        value, pull, aux = jax.vjp(output, tree, has_aux=True)
        return (value, aux), chain_rule.guarded(pull, guard)(jnp.ones_like(value))[0]

    return both


def _point(both: Callable, layout: Layout, x: Array) -> Point:
    output, gradient = both(layout.unflatten(x))
    return Point(x, output[0].astype(x.dtype), layout.flatten_gradient(gradient), output)


def _forward_point(output: Callable, layout: Layout, x: Array, guard: bool) -> Point:
    def value(x: Array) -> tuple[Array, Any]:
        return (both := output(layout.unflatten(x)))[0], both

    _, push, both = jax.linearize(value, x, has_aux=True)
    g = jax.vmap(chain_rule.guarded(push, guard))(jnp.eye(x.size, dtype=x.dtype))
    return Point(x, both[0].astype(x.dtype), g.astype(x.dtype), both)


def with_explicit_constants(
    fun: Callable, x: PyTree, pruned: bool = False
) -> tuple[list[Array], Program, Any]:
    """Run the user's code once: its constants, its program, and the shapes of what it returns.

    A `pruned` program leaves out what its outputs do not need, and with that any side effect.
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

    return constants, traced(evaluate, constants, x), shapes


def traced(program: Program, constants: Sequence[Array], x: PyTree) -> Program:
    """`program`, traced with the constants as arguments, so that it holds no tracer."""
    closed, shapes = jax.make_jaxpr(program, return_shape=True)(constants, x)
    if any(isinstance(constant, jax.core.Tracer) for constant in closed.consts):
        raise _CapturedTracer
    flat, structure = jaxpr_as_fun(closed), jax.tree.structure(shapes)
    return lambda constants, x: jax.tree.unflatten(structure, flat(*constants, *jax.tree.leaves(x)))

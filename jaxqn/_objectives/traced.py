"""A model that JAX has traced. What it closed over is a leaf, to be batched or differentiated."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import barrier, divide, indices, matmul, max_norm, total
from jaxqn._core.control import each, rarely
from jaxqn._core.engine import Tree
from jaxqn._core.layout import Layout, PyTree
from jaxqn._linalg import Map
from jaxqn._objectives.model import NOISE_SAMPLES, Facts, Model, Values
from jaxqn._sparse import Coloured
from jaxqn._tracing import chain_rule, modes, programs
from jaxqn._tracing.explicit import CAPTURED_TRACER, Explicit, traced, with_explicit_constants
from jaxqn._tracing.jacobian import by_columns, by_rows
from jaxqn._tracing.linearity import linear_variables
from jaxqn._tracing.shaking import shaken

# Forward mode takes a pass for each variable, and holds them all at once.
_MOST_FORWARD = 1000
# A reverse pass for each row is the cheaper Jacobian if the variables are this many times as many.
_WIDE = 4
# A J of so few entries belongs to a fit that may be one kernel.
_SMALL = 4095
# The derivative of these is 0, or unknown to JAX.
_STEPS = {"round", "floor", "ceil", "pure_callback", "io_callback"}
_FORWARD_ONLY = (
    "fun holds a lax.while_loop, which JAX differentiates only in forward mode, and that is too "
    "slow for so many variables. Use lax.scan with a fixed number of steps, or jax.custom_vjp."
)


@dataclasses.dataclass(eq=False)
class Program:
    """Functions of (constants, x). Each is traced when it is first needed."""

    values: Explicit
    facts: Facts
    inputs: tuple[list, Any]  # the types of the constants and of x
    differentiate: Callable[[], Explicit]
    is_costly: bool = (
        False  # a derivative has effects, or is the user's: it is not to be tried twice
    )
    is_final: bool = False  # only `derivative` applies its derivative rules

    @functools.cached_property
    def derivative(self) -> Explicit:
        return self.differentiate()

    @functools.cached_property
    def has_forward(self) -> bool:
        forward = lambda c, x: modes.forward_derivative(lambda x: self.values(c, x)[0], x)
        return not self.is_final and modes.traces(forward, *self.inputs)

    @functools.cached_property
    def has_reverse(self) -> bool:
        gradient = jax.grad(lambda c, x: jnp.sum(self.values(c, x)[0]), 1)
        return not self.is_final and modes.traces(gradient, *self.inputs)

    @functools.cached_property
    def has_second(self) -> bool:
        def products(constants: list, x: Array) -> Array:
            model, y = Traced(constants, self), self.facts.shapes[0]
            return model.curvature(x, jnp.ones(y.shape, y.dtype) if y.ndim else None, x[None])

        return modes.traces(products, *self.inputs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced(Model):
    constants: list[Array]
    program: Program = dataclasses.field(metadata={"static": True})

    facts = property(lambda self: self.program.facts)
    has_forward = property(lambda self: self.program.has_forward)
    has_reverse = property(lambda self: self.program.has_reverse)
    has_second = property(lambda self: self.program.has_second)

    def values(self, x: Array) -> Values:
        return self.program.values(self.constants, x)

    def _y(self, x: Array) -> Array:
        return self.values(x)[0]

    def derivative(self, x: Array) -> tuple[Array, Values]:
        return self.program.derivative(self.constants, x)

    def hasty_derivative(self, x: Array) -> tuple[Array, Values]:
        """The guard against 0·inf doubles the time of a small fit, so it waits for a NaN."""
        small = x.size * self.facts.layout.size <= _SMALL and not self.program.is_costly
        if not (self.facts.guard and small and self.has_forward):
            columns, values = self.derivative(x)
            return barrier(columns), values
        columns, values = by_columns(self.values, x, guard=False)
        spoilt = ~jnp.isfinite(total(matmul(columns := barrier(columns), values[0])))
        return rarely(spoilt, lambda: self.derivative(x)[0], columns), values

    def push(self, x: Array) -> Map:
        """Without forward mode it is a difference, good to half the digits."""
        if self.has_forward:
            return chain_rule.guarded(jax.linearize(self._y, x)[1], self.facts.guard)
        y, size = self._y(x), max_norm(x)

        def difference(v: Array) -> Array:
            h = divide(self.facts.eps**0.5 * jnp.where(size > 0, size, 1), max_norm(v))
            return divide(self._y(x + h * v) - y, h)

        return difference

    def pull(self, x: Array) -> tuple[Map, Values]:
        if not self.has_reverse:
            return super().pull(x)
        y, pull, aux = jax.vjp(self.values, x, has_aux=True)
        return lambda u: chain_rule.guarded(pull, self.facts.guard)(u)[0], (y, aux)

    def coloured(self, x: Array) -> Coloured:
        pulls = lambda rows: jax.vmap(self.pull(x)[0])(rows.astype(self.facts.shapes[0].dtype))
        return Coloured.of(self.facts.structure, jax.vmap(self.push(x)), pulls, jnp.ones_like(x))

    def with_structure(self, structure: Any) -> "Traced":
        """Unless it lacks a mode that the colours need."""
        if self.has_forward and (self.has_reverse or not len(structure.pattern.dense)):
            self.program.facts = self.facts._replace(structure=structure)
        return self

    def with_jacobian(self, columns: Callable[[Array], Array], x: Array) -> "Traced":
        """With this function for Jᵀ. Products still come from the model itself."""
        constants, given, *_ = with_explicit_constants(columns, x, pruned=True)
        own, count = self.program, len(self.constants)
        values = lambda c, x: own.values(c[:count], x)
        derivative = lambda c, x: (given(c[count:], x), values(c, x))
        constants, facts = self.constants + constants, own.facts
        return Traced(
            constants, Program(values, facts, _types((constants, x)), lambda: derivative, True)
        )

    def curvature(self, x: Array, weights: Array | None, rows: Array) -> Array:
        gradient = lambda x: self.derivative(x)[0] if weights is None else self.pull(x)[0](weights)
        return jax.vmap(modes.mode_for(gradient, x).hessian(gradient, x))(rows)

    def errors(self, x: Array, rounding: Array) -> Array:
        zero, one, root = jnp.zeros((), x.dtype), jnp.ones((), x.dtype), self.facts.eps**0.5

        def sample(seed: Array) -> Array:
            moved = lambda t: shaken(self._y, x + t * rounding * arbitrary(x, seed), t, seed)
            if self.has_forward:
                return chain_rule.guarded(jax.linearize(moved, zero)[1], self.facts.guard)(one)
            return (moved(one / root) - self._y(x)) * root

        return each(sample, indices(NOISE_SAMPLES))


def scalar(output: Callable[[PyTree], Values], layout: Layout, x: Array) -> Traced:
    """From the user's tree ↦ (value, aux). The gradient is taken in the tree, to keep shards."""
    constants, plain, shapes, jaxpr = with_explicit_constants(output, layout.unflatten(x))
    facts, inputs = _facts(jaxpr, shapes, Layout.of(shapes[0]), layout), _types((constants, x))
    values = lambda constants, x: plain(constants, layout.unflatten(x))

    def backward(output: Callable, x: Array) -> tuple[Array, Values]:
        value, pull, aux = jax.vjp(output, layout.unflatten(x), has_aux=True)
        (gradient,) = chain_rule.guarded(pull, facts.guard)(jnp.ones_like(value))
        return layout.flatten_gradient(gradient), (value, aux)

    def differentiate() -> Explicit:
        try:
            return traced(lambda c, x: backward(functools.partial(plain, c), x), *inputs)
        except ValueError as error:
            if "while_loop" not in str(error):
                raise
            if layout.size > _MOST_FORWARD:
                raise ValueError(_FORWARD_ONLY) from error
        return traced(forward, *inputs)

    def forward(constants: Any, x: Array) -> tuple[Array, Values]:
        g, both = by_columns(functools.partial(values, constants), x, facts.guard)
        return g.astype(x.dtype), both

    model = Traced(constants, Program(values, facts, inputs, differentiate))
    if _captures_tracer(model, jaxpr):
        return with_derivative(functools.partial(backward, output), layout, x, facts)
    return model


def vector(
    output: Callable[[PyTree], tuple[PyTree, Any]],
    layout: Layout,
    x: Array,
    *,
    fitted: bool = False,
    pruned: bool = False,
) -> Traced:
    """From the user's tree ↦ (tree, aux). Only `fitted` residuals keep their own dtype."""
    layouts: list[Layout] = []

    def flat(x: Array) -> Values:
        tree, aux = output(layout.unflatten(x))
        layouts.append(Layout.of(tree))
        y = layouts[0].flatten(tree)
        return y if fitted else y.astype(x.dtype), aux

    constants, values, shapes, jaxpr = with_explicit_constants(flat, x, pruned)
    facts, inputs = _facts(jaxpr, shapes, layouts[0], layout), _types((constants, x))
    if fitted:
        facts = facts._replace(linear=linear_variables(_of_y(jaxpr), x.size))
    ways = (by_rows, by_columns) if x.size > _WIDE * shapes[0].size else (by_columns, by_rows)

    def either(attempt: Callable[[Callable], Tree]) -> Tree:
        try:
            return attempt(ways[0])
        except CAPTURED_TRACER:
            raise
        except Exception:  # a function may have only one mode, and libraries say so in many ways
            return attempt(ways[1])

    def explicit(way: Callable) -> Explicit:
        return traced(lambda c, x: way(functools.partial(values, c), x, facts.guard), *inputs)

    program = Program(values, facts, inputs, lambda: either(explicit), bool(jaxpr.effects))
    if not _captures_tracer(model := Traced(constants, program), jaxpr):
        return model
    return either(
        lambda way: with_derivative(lambda x: way(flat, x, facts.guard), layout, x, facts)
    )


def with_derivative(both: Callable, layout: Layout, x: Array, facts: Facts | None = None) -> Traced:
    """From x ↦ (derivative, (y, aux))."""
    constants, derivative, (_, shapes), jaxpr = with_explicit_constants(both, x)
    if facts is None:
        own = Layout.of(shapes[0])
        depends = any(programs.reaches(jaxpr, [True], set()))
        facts = Facts(
            shapes, own, max(own.eps, layout.eps), data_size=_data_size(jaxpr), depends=depends
        )
    values = lambda constants, x: derivative(constants, x)[1]
    inputs = _types((constants, x))
    return Traced(constants, Program(values, facts, inputs, lambda: derivative, is_final=True))


def _captures_tracer(model: Traced, jaxpr: Any) -> bool:
    """Whether a custom derivative rule has closed over a traced value, and cannot wait."""
    names = (op.primitive.name for eqn in jaxpr.eqns for op in programs.within(eqn))
    with contextlib.suppress(Exception):  # any other fault shows when the derivative is needed
        try:
            if any(name.startswith("custom_") for name in names):
                _ = model.program.derivative
        except CAPTURED_TRACER:
            return True
    return False


def _facts(jaxpr: Any, shapes: Any, own: Layout, of_x: Layout) -> Facts:
    jaxpr, x = _of_y(jaxpr), [True] * len(jaxpr.invars)
    guard, may_level = chain_rule.may_meet_infinity(jaxpr), programs.may_level_out(jaxpr)
    depends, sloped = (programs.reaches(jaxpr, x, stops)[0] for stops in (set(), _STEPS))
    eps = max(own.eps, of_x.eps)
    return Facts(shapes, own, eps, guard, may_level, None, _data_size(jaxpr), depends, sloped)


def _data_size(jaxpr: Any) -> int:
    return sum(v.aval.size for v in jaxpr.constvars)


def _of_y(jaxpr: Any) -> Any:
    return jaxpr.replace(outvars=jaxpr.outvars[:1], debug_info=programs.unnamed(jaxpr))


def _types(tree: Any) -> Any:
    return jax.tree.map(jax.typeof, tree)

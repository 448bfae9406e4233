"""A sum of squares as an objective, which also gives JᵀJ or R of J = QR, for its Jacobian J."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._core import chain_rule, programs
from jaxqn._core.arithmetic import barrier, epsilon, matmul, total
from jaxqn._core.factors import gram, triangular_factor
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.lockstep import branch, rarely
from jaxqn._core.sharding import on_mesh
from jaxqn._least_squares.linearity import linear_variables
from jaxqn._least_squares.scatter import Sandwich, Scatter
from jaxqn._solver.jacobian import by_columns, forward_or_reverse
from jaxqn._solver.loss import Loss
from jaxqn._solver.objective import (
    CAPTURED_TRACER,
    Objective,
    Point,
    Program,
    traced,
    value_and_grad,
    with_explicit_constants,
)
from jaxqn._solver.products import Modes

# A J of so few entries belongs to a fit that may be one kernel.
_SMALL = 4095

# No formula loses this many roundings, so such a residual is a true misfit.
_CLEAR = 1e3


class _Values(NamedTuple):
    r: Array  # the residuals as one real vector
    weights: tuple[Array, Array] | None
    output: tuple[Array, PyTree]
    loss: Loss | None  # if it is robust


class Linearization(NamedTuple):
    """A `Point`, with a `matrix` that is JᵀJ or else R of J = QR."""

    x: Array
    f: Array
    g: Array
    output: Any
    matrix: Array
    linear: Any  # the variables that enter r linearly
    culprit: Array  # the first residual whose value or derivative is not finite, or else −1
    size: Any  # of r
    misfit: Array  # with R, the part of f from residuals far above their own rounding
    scatter: Scatter | None = None  # for the covariance

    @property
    def point(self) -> Point:
        return Point(*self[:4])

    def squared(self) -> "Linearization":
        """With JᵀJ in place of R."""
        return self._replace(matrix=matmul(self.matrix.T, self.matrix))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SumOfSquares(Objective):
    jacobian: Program = dataclasses.field(metadata={"static": True})  # gives Jᵀ and the `_Values`
    size: int = dataclasses.field(metadata={"static": True})  # of r
    # J takes a pass for each variable, and not one for each residual.
    forward: bool = dataclasses.field(metadata={"static": True})
    linear: Callable[[], np.ndarray] = dataclasses.field(metadata={"static": True})
    # `jacobian` without the guard against 0·inf, which doubles the time of a small fit.
    unguarded: Program | None = dataclasses.field(metadata={"static": True})
    # The `_Values` alone, unless they come only with J.
    plain: Program | None = dataclasses.field(metadata={"static": True})

    def values_at(self, x: Array) -> _Values:
        return cast(Program, self.plain)(self.constants, x)

    def has_products(self, x: Any) -> bool:
        """Whether JAX can multiply by both J and Jᵀ."""
        return self.plain is not None and all(Modes.of(lambda x: self.values_at(x).r, x))

    def linearize(self, x: Array, squared: Array) -> Linearization:
        """With JᵀJ if `squared`. Weights ρ′ make the model an upper bound of a robust loss."""
        columns, values = (self.unguarded or self.jacobian)(self.constants, x)
        columns = barrier(columns)
        if self.unguarded:
            spoilt = ~jnp.isfinite(total(matmul(columns, values.r)))
            columns = rarely(spoilt, lambda: self.jacobian(self.constants, x)[0], columns)
        weighted = lambda: _weighted(columns, values.weights and values.weights[0])
        blank = lambda: jnp.zeros((x.size, x.size), columns.dtype)
        matrix = branch(squared, lambda: gram(weighted()), blank)
        hard = lambda: (triangular_factor(weighted()), _misfit(x, columns, values))
        matrix, misfit = rarely(~squared, hard, (matrix, jnp.zeros((), x.dtype)))
        point = _point(x, columns, values)
        broken = ~jnp.isfinite(point.f + total(point.g))
        culprit = rarely(broken, lambda: _culprit(columns, values.r), jnp.int32(-1))
        rest = on_mesh(self.linear()), culprit, on_mesh(jnp.int32(self.size)), misfit
        return Linearization(*point, matrix.astype(x.dtype), *rest)

    def factorize(
        self, x: Array, in_hessian: bool = False, sandwich: bool = False
    ) -> Linearization:
        """With R. The rows have the weights that the loss gives them in the gradient or Hessian."""
        columns, values = self.jacobian(self.constants, x)
        weights = values.weights and jnp.maximum(values.weights[in_hessian], 0)
        R = triangular_factor(_weighted(columns, weights), in_kernel=False)
        loss, weight = values.loss if in_hessian else None, self.constants[0]
        scatter = Scatter.of(values.r, columns, loss, values.weights, weight)
        if sandwich:
            scatter = scatter._replace(sandwich=Sandwich.of(values.r, columns, values.weights))
        rest = (
            _culprit(columns, values.r),
            jnp.int32(self.size),
            _misfit(x, columns, values),
            scatter,
        )
        return Linearization(*_point(x, columns, values), R.astype(x.dtype), self.linear(), *rest)


def sum_of_squares(
    residuals: Callable[[PyTree], tuple[PyTree, PyTree]], loss: Loss, layout: Layout, x: Array
) -> tuple[Objective, Any]:
    """From the user's tree ↦ (residuals, aux). Returns the shapes of (value, aux) as well."""

    def evaluate(weight: Array, x: Array) -> _Values:
        return _values(*residuals(layout.unflatten(x)), loss, weight)

    constants, plain, shapes = _with_weight(evaluate, x)

    program = jax.make_jaxpr(lambda x: plain(constants, x).r)(x)
    guard, linear = chain_rule.may_meet_infinity(program), linear_variables(program)

    def explicit(derivative: Callable) -> Program:
        return traced(lambda c, x: derivative(functools.partial(plain, c), x, guard), constants, x)

    def unguarded(constants: Sequence[Array], x: Array) -> tuple[Array, _Values]:
        return by_columns(functools.partial(plain, constants), x, guard=False)

    try:
        jacobian, forward = forward_or_reverse(explicit)
        alone: Program | None = plain
        hasty = guard and forward and x.size * shapes.r.size <= _SMALL and not program.effects
    except CAPTURED_TRACER:
        # A custom derivative rule has closed over a traced value, so it cannot be applied later.
        whole = lambda derivative: _with_weight(
            lambda weight, x: derivative(functools.partial(evaluate, weight), x, guard), x
        )
        (constants, jacobian, _), forward = forward_or_reverse(whole)
        plain, hasty, alone = lambda constants, x: jacobian(constants, x)[1], False, None
    types = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (constants, x))

    def backward(constants: Sequence[Array], x: Array) -> Point:
        output, g = value_and_grad(lambda x: plain(constants, x).output, guard)(x)
        return Point(x, output[0].astype(x.dtype), g, output)

    @functools.cache
    def gradient() -> Program:
        try:
            jax.eval_shape(backward, *types)
        except Exception:  # libraries refuse with errors of every kind
            return lambda constants, x: _point(x, *jacobian(constants, x))
        return backward

    objective = SumOfSquares(
        constants,
        lambda constants, x: gradient()(constants, x),
        lambda constants, x: plain(constants, x).output[0].astype(x.dtype),
        guard,
        loss.name in ("cauchy", "arctan") or programs.may_level_out(program),
        jacobian,
        shapes.r.size,
        forward,
        lambda: linear,
        unguarded if hasty else None,
        alone,
    )
    return objective, shapes.output


def _with_weight(fun: Callable, x: Array) -> tuple[list[Array], Program, Any]:
    """Of (weight, x) ↦ anything. The weight becomes the first constant, and is 1 for now."""
    one = jnp.ones((), x.dtype)
    constants, program, shapes = with_explicit_constants(lambda both: fun(*both), (one, x))
    return [one, *constants], lambda c, x: program(c[1:], (c[0], x)), shapes


def _values(residuals: PyTree, aux: PyTree, loss: Loss, weight: Array) -> _Values:
    layout = Layout.of(residuals)
    weight, scale = (jnp.asarray(a).astype(layout.dtype) for a in (weight, loss.scale))
    r, loss = weight * layout.flatten(residuals), dataclasses.replace(loss, scale=weight * scale)
    squares, shares = r * r, jnp.ones((), r.dtype)
    if layout.has_complex and loss.name != "linear":
        # The loss acts on the modulus, and the real and the imaginary part each count a half.
        both = lambda a, value: value * (1 + 1j) if jnp.iscomplexobj(a) else value
        square = lambda a: jnp.real(a * jnp.conj(a))
        modulus = lambda a: both(a, square(weight.astype(a.dtype) * a))
        half = lambda a: both(a, jnp.full(a.shape, 0.5 if jnp.iscomplexobj(a) else 1.0))
        squares, shares = (layout.flatten(jax.tree.map(f, residuals)) for f in (modulus, half))
    # Only residuals of 0 give f = 0, so that the solver can tell when f has underflowed.
    least = jnp.where(r != 0, 2 * jnp.finfo(r.dtype).tiny, 0)
    f = jnp.sum(shares * loss.terms(squares) + least) / 2
    if not (weights := loss.weights(squares)):
        return _Values(r, None, (f, aux), None)
    # A complex residual has the second weight only along itself, and the first across.
    curvatures = shares * weights[1] + (1 - shares) * weights[0]
    return _Values(r, (weights[0], curvatures), (f, aux), loss)


def _point(x: Array, columns: Array, values: _Values) -> Point:
    g = matmul(columns, values.r * values.weights[0] if values.weights else values.r)
    return Point(x, values.output[0].astype(x.dtype), g.astype(x.dtype), values.output)


def _misfit(x: Array, columns: Array, values: _Values) -> Array:
    rounding = epsilon(x) * total(jnp.abs(columns * x[:, None]))
    squares = jnp.where(jnp.abs(values.r) > _CLEAR * rounding, values.r**2, 0)
    return total(squares * (values.weights[0] if values.weights else 1)).astype(x.dtype) / 2


def _culprit(columns: Array, r: Array) -> Array:
    finite = jnp.isfinite(r) & jnp.all(jnp.isfinite(columns), axis=0)
    first = jnp.min(jnp.where(finite, r.size, lax.iota(jnp.int32, r.size)), initial=r.size)
    return jnp.where(first < r.size, first, -1)


def _weighted(columns: Array, weights: Array | None) -> Array:
    return columns if weights is None else columns * jnp.sqrt(weights)[None]

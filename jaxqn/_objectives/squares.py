"""A sum of squares as an objective, which also gives JᵀJ or R of J = QR, for its Jacobian J."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn._core.arithmetic import epsilon, indices, matmul, norm, sqrt, total
from jaxqn._core.control import branch, rarely
from jaxqn._core.engine import xp
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.sharding import on_mesh
from jaxqn._linalg import Map
from jaxqn._linalg.factors import gram, triangular_factor
from jaxqn._objectives.loss import Loss
from jaxqn._objectives.model import Model
from jaxqn._objectives.objective import NOISE_RANGE, Objective, Point
from jaxqn._objectives.scatter import Sandwich, Scatter
from jaxqn._sparse import Jacobian

# No formula loses this many roundings, so such a residual is a true misfit.
_CLEAR = 1e3
# With a larger relative error than this in J, the model counts as noisy.
_ROUGH = 1e-6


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
    noise: Array | None = None  # if differenced, the square of that part of it which J can fit
    is_rough: bool = False  # J is, by that noise

    @property
    def point(self) -> Point:
        return Point(*self[:4])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SumOfSquares(Objective):
    model: Model
    loss: Loss
    weight: Array | None = None  # on all residuals

    @property
    def shapes(self) -> Any:
        r, aux = self.model.facts.shapes
        return jax.ShapeDtypeStruct((), r.dtype), aux

    @property
    def value_eps(self) -> float:
        return float(xp.finfo(self.model.facts.layout.dtype).eps)

    @property
    def may_level(self) -> bool:
        return self.loss.name in ("cauchy", "arctan") or self.model.facts.may_level

    @property
    def size(self) -> int:
        """Of r."""
        return self.model.facts.layout.size

    @property
    def has_products(self) -> bool:
        return self.model.has_forward and self.model.has_reverse

    @property
    def is_convex(self) -> bool:
        return bool(self.model.facts.linear.all()) and self.loss.name not in ("cauchy", "arctan")

    def weighted(self, weight: Array | None) -> "SumOfSquares":
        return self if weight is None else SumOfSquares(self.model, self.loss, weight)

    def __call__(self, x: Array) -> Point:
        pull, values = self.pull(x)
        return Point(x, values.output[0].astype(x.dtype), pull(_force(values)), values.output)

    def value(self, x: Array) -> Array:
        return self.values_at(x).output[0].astype(x.dtype)

    def noise(self, f: Array) -> Array:
        """Noise in one residual moves f by that times the residual."""
        noise = self.model.noise(norm := xp.sqrt(2 * f))
        return NOISE_RANGE * noise * (norm + noise) / self.size**0.5

    def values_at(self, x: Array) -> _Values:
        return self._values(*self.model.values(x))

    def push(self, x: Array) -> Map:
        push = self.model.push(x)
        return lambda v: self._weigh(push(v))

    def pull(self, x: Array) -> tuple[Map, _Values]:
        pull, values = self.model.pull(x)
        return lambda u: pull(self._weigh(u)), self._values(*values)

    def forces(self, values: _Values) -> Array:
        """The derivative of f by the model's y."""
        return self._weigh(_force(values))

    def jacobian(self, x: Array, hasty: bool = False) -> tuple[Array, _Values]:
        """Jᵀ."""
        columns, values = (self.model.hasty_derivative if hasty else self.model.derivative)(x)
        return self._weigh(columns), self._values(*values)

    def stored(self, x: Array) -> tuple[Jacobian, _Values]:
        J, values = self.model.stored(x)
        if self.weight is not None:
            J = J.scaled(self._weigh(xp.ones(self.size, x.dtype)), xp.ones_like(x))
        return J, self._values(*values)

    def fitted_noise(self, f: Array, n: int) -> Array:
        """The square of that part of a differenced model's noise which J can fit."""
        return (NOISE_RANGE * self.model.noise(xp.sqrt(2 * f))) ** 2 * min(n / self.size, 1)

    def linearize(self, x: Array, squared: Array) -> Linearization:
        """With JᵀJ if `squared`. Weights ρ′ make the model an upper bound of a robust loss."""
        columns, values = self.jacobian(x, hasty=True)
        weighted = lambda: _weighted(columns, values.weights and values.weights[0])
        blank = lambda: xp.zeros((x.size, x.size), columns.dtype)
        matrix = branch(squared, lambda: gram(weighted()), blank)
        hard = lambda: (triangular_factor(weighted()), _misfit(x, columns, values))
        matrix, misfit = rarely(~squared, hard, (matrix, xp.zeros((), x.dtype)))
        point = _point(x, columns, values)
        broken = ~xp.isfinite(point.f + total(point.g))
        culprit = rarely(broken, lambda: _culprit(columns, values.r), xp.int32(-1))
        rest = on_mesh(self.model.facts.linear), culprit, on_mesh(xp.int32(self.size)), misfit
        found = Linearization(*point, matrix.astype(x.dtype), *rest)
        if not self.is_differenced:
            return found
        noise = self.fitted_noise(norm(values.r) ** 2 / 2, x.size)
        return found._replace(noise=noise, is_rough=self.model.error > _ROUGH)

    def at_answer(self, x: Array, sandwich: bool) -> tuple[Jacobian, Scatter]:
        """For the covariance: J, with the weights that the loss gives the rows in the Hessian."""
        (J, values), ones = self.stored(x), xp.ones_like(x)
        weighted = lambda roots: J.scaled(roots.astype(x.dtype), ones)
        error = xp.ones((), x.dtype) if self.weight is None else self.weight
        felt = J.absolute().times(ones) != 0
        scatter = Scatter.of(values.r, felt, values.loss, values.weights, error)
        if sandwich:
            factor = lambda roots: weighted(roots).triangular_factor()
            scatter = scatter._replace(sandwich=Sandwich.of(values.r, factor, values.weights))
        return weighted(sqrt(values.weights[1])) if values.weights else J, scatter

    def _weigh(self, a: Array) -> Array:
        return a if self.weight is None else self.weight.astype(a.dtype) * a

    def _values(self, r: Array, aux: PyTree) -> _Values:
        r, layout, loss = self._weigh(r), self.model.facts.layout, self.loss
        squares, shares = r * r, xp.ones((), r.dtype)
        if loss.is_robust:
            loss = Loss(self._weigh(xp.asarray(loss.scale).astype(r.dtype)), loss.name)
            if layout.has_complex:
                squares, shares = _of_moduli(layout, squares)
        terms, weights = loss.of(squares)
        # Only residuals of 0 give f = 0, so that the solver can tell when f has underflowed.
        least = xp.where(r != 0, 2 * xp.finfo(r.dtype).tiny, 0)
        f = xp.sum(shares * terms + least) / 2
        if not weights:
            return _Values(r, None, (f, aux), None)
        # A complex residual has the second weight only along itself, and the first across.
        curvatures = shares * weights[1] + (1 - shares) * weights[0]
        return _Values(r, (weights[0], curvatures), (f, aux), loss)


def _of_moduli(layout: Layout, squares: Array) -> tuple[Array, Any]:
    """A loss acts on the modulus, and the real and the imaginary part each count a half."""
    tree, both = layout.unflatten(squares), 1 + 1j
    modulus = lambda a: (a.real + a.imag) * both if xp.iscomplexobj(a) else a
    half = lambda a: xp.ones_like(a) * (both / 2 if xp.iscomplexobj(a) else 1)
    return layout.flatten(jax.tree.map(modulus, tree)), layout.flatten(jax.tree.map(half, tree))


def _force(values: _Values) -> Array:
    """The derivative of f by r."""
    return values.r * values.weights[0] if values.weights else values.r


def _point(x: Array, columns: Array, values: _Values) -> Point:
    g = matmul(columns, _force(values))
    return Point(x, values.output[0].astype(x.dtype), g.astype(x.dtype), values.output)


def _misfit(x: Array, columns: Array, values: _Values) -> Array:
    rounding = epsilon(x) * total(xp.abs(columns * x[:, None]))
    squares = xp.where(xp.abs(values.r) > _CLEAR * rounding, values.r**2, 0)
    return total(squares * (values.weights[0] if values.weights else 1)).astype(x.dtype) / 2


def _culprit(columns: Array, r: Array) -> Array:
    finite = xp.isfinite(r) & xp.all(xp.isfinite(columns), axis=0)
    first = xp.min(xp.where(finite, r.size, indices(r.size)), initial=r.size)
    return xp.where(first < r.size, first, -1)


def _weighted(columns: Array, weights: Array | None) -> Array:
    return columns if weights is None else columns * xp.sqrt(weights)[None]

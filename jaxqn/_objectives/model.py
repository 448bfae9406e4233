"""The user's function as x ↦ (y, aux), for a vector x and a real scalar or vector y.

It is `Traced` under a transformation. Outside jit it is `Compiled`, or else `Differenced`.
"""

import abc
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqn._core.arithmetic import matmul
from jaxqn._core.layout import Layout
from jaxqn._linalg import Map
from jaxqn._sparse import Coloured, Full, Jacobian, Structure

Values = tuple[Any, Any]
# With four samples, one estimate of a rounding error in 5,000 is a tenth of the truth.
NOISE_SAMPLES = 4


class Facts(NamedTuple):
    """What is known of a model before a solve."""

    shapes: Any  # of (y, aux)
    layout: Layout  # of what the function returns for y
    eps: float  # the rounding unit of the coarsest dtype in that and in x
    guard: bool = False  # a derivative may meet 0·inf
    may_level: bool = True  # y may only approach its limit, unlike a polynomial or a hinge
    linear: Any = None  # of residuals: the variables that enter them linearly
    data_size: int = 0  # of all that it captures
    depends: bool = True  # on x
    sloped: bool = True  # and JAX can see a slope: not all of it goes through a rounding, say
    structure: Structure | None = None  # of a sparse Jacobian


class Model(abc.ABC):
    facts: Facts
    has_forward: bool  # mode. With reverse mode too, products with J are cheap without J.
    has_reverse: bool
    has_second: bool  # JAX can differentiate its derivative
    is_differenced = False
    error = 0.0  # of the last derivative, relative, beyond rounding

    @abc.abstractmethod
    def values(self, x: Array) -> Values: ...

    @abc.abstractmethod
    def derivative(self, x: Array) -> tuple[Array, Values]:
        """The gradient, or the transposed Jacobian Jᵀ."""

    @abc.abstractmethod
    def curvature(self, x: Array, weights: Array | None, rows: Array) -> Array:
        """The product of each row with the Hessian of y, or of its weighted sum."""

    def errors(self, x: Array, rounding: Array) -> Array:
        """Samples of how a vector y moves by its own rounding, and by this of x."""
        raise NotImplementedError

    def hasty_derivative(self, x: Array) -> tuple[Array, Values]:
        """The same as `derivative`, for the loop of a small fit."""
        return self.derivative(x)

    def push(self, x: Array) -> Map:
        """v ↦ Jv."""
        return self.stored(x)[0].times

    def pull(self, x: Array) -> tuple[Map, Values]:
        """u ↦ Jᵀu."""
        if self.facts.structure:
            return self.coloured(x).combination, self.values(x)
        columns, values = self.derivative(x)
        return lambda u: matmul(columns, u).astype(x.dtype), values

    def stored(self, x: Array) -> tuple[Jacobian, Values]:
        if self.facts.structure:
            return self.coloured(x), self.values(x)
        columns, values = self.derivative(x)
        return Full(columns.T.astype(x.dtype)), values

    def coloured(self, x: Array) -> Coloured:
        raise NotImplementedError

    def slope(self, x: Array, v: Array) -> Array:
        """Jv, whatever a pattern or the user's `jac` says. v comes from `inwards`."""
        return self.push(x)(v)

    def inwards(self, x: Array, sizes: Array) -> Array:
        """A direction with entries of about these sizes, along which a slope can be taken."""
        return sizes

    def noise(self, size: Any) -> Any:
        """The norm of the noise in a y of this norm, as far as it exceeds rounding."""
        return np.float64(0)

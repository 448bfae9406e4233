"""The objective as an algorithm sees it."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arithmetic import dot
from jaxqn._core.engine import xp
from jaxqn._objectives.model import Model
from jaxqn._objectives.rows import Rows

# Noise seldom exceeds this many times its root mean square.
NOISE_RANGE = 2.5


class Point(NamedTuple):
    """One evaluation, in the solver's dtype. `output` is (value, aux) as the user gave them."""

    x: Array
    f: Array
    g: Array
    output: Any


class Objective(abc.ABC):
    """x ↦ Point. With a traced model it is a pytree, whose leaves are the parameters θ."""

    model: Model

    @abc.abstractmethod
    def __call__(self, x: Array) -> Any: ...

    @abc.abstractmethod
    def value(self, x: Array) -> Array: ...

    @property
    def shapes(self) -> Any:
        """Of (value, aux)."""
        return self.model.facts.shapes

    @property
    def value_eps(self) -> float:
        """The rounding unit of f, and of any constraints."""
        return max(self.model.facts.layout.eps, float(xp.finfo(self.shapes[0].dtype).eps))

    @property
    def guard(self) -> bool:
        return self.model.facts.guard

    @property
    def may_level(self) -> bool:
        return self.model.facts.may_level

    @property
    def is_differenced(self) -> bool:
        return self.model.is_differenced

    def noise(self, f: Array) -> Array:
        """How far noise in a differenced model moves this f."""
        return NOISE_RANGE * self.model.noise(abs(f))

    def penalised(self, feasible: FeasibleSet) -> "Objective":
        """With any L1 penalty, as it is in this orthant."""
        return Penalised(self, feasible.l1.offset, feasible.l1.slopes) if feasible.l1 else self

    def weighted(self, weight: Array | None) -> "Objective":
        """With this weight on the residuals, if it is a fit."""
        return self

    def rows(self, x: Array) -> Rows | None:
        """Those of any constraints."""
        return None

    def parameters(self, chosen: Sequence[int]) -> list[Array]:
        leaves = jax.tree.leaves(self)
        return [leaves[i] for i in chosen]

    def replaced(self, chosen: Sequence[int], values: Sequence[Array]) -> Self:
        leaves, structure = jax.tree.flatten(self)
        changed = dict(zip(chosen, values, strict=True))
        return jax.tree.unflatten(structure, [changed.get(i, a) for i, a in enumerate(leaves)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scalar(Objective):
    model: Model

    def __call__(self, x: Array) -> Point:
        g, output = self.model.derivative(x)
        return Point(x, output[0].astype(x.dtype), g, output)

    def value(self, x: Array) -> Array:
        return self.model.values(x)[0].astype(x.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalised(Objective):
    smooth: Objective
    offset: Array
    slopes: Array

    model = property(lambda self: self.smooth.model)
    shapes = property(lambda self: self.smooth.shapes)

    def noise(self, f: Array) -> Array:
        return self.smooth.noise(f)

    def __call__(self, x: Array) -> Point:
        _, f, g, (value, aux) = self.smooth(x)
        f = f + (self.offset + dot(self.slopes, x))
        return Point(x, f, g + self.slopes, (f.astype(value.dtype), aux))

    def value(self, x: Array) -> Array:
        return self.smooth.value(x) + (self.offset + dot(self.slopes, x))

"""An objective with constraints."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core.engine import xp
from jaxqn._objectives.model import Model, Values
from jaxqn._objectives.objective import NOISE_RANGE, Objective, Point
from jaxqn._objectives.rows import Rows
from jaxqn._objectives.system import noise_of


class Evaluation(NamedTuple):
    """A `Point`, with the rows and their Jacobian A."""

    x: Array
    f: Array
    g: Array
    output: Any
    rows: Rows
    A: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constrained(Objective):
    plain: Objective  # without the constraints
    model: Model  # of the rows, with their limits as its aux

    shapes = property(lambda self: self.plain.shapes)
    value_eps = property(lambda self: max(self.plain.value_eps, self.model.facts.layout.eps))
    guard = property(lambda self: self.plain.guard or self.model.facts.guard)
    may_level = property(lambda self: self.plain.may_level)
    is_differenced = property(lambda self: self.plain.is_differenced or self.model.is_differenced)

    def __call__(self, x: Array) -> Point:
        return self.plain(x)

    def value(self, x: Array) -> Array:
        return self.plain.value(x)

    def noise(self, f: Array) -> Array:
        return self.plain.noise(f)

    def weighted(self, weight: Array | None) -> "Constrained":
        return self if weight is None else Constrained(self.plain.weighted(weight), self.model)

    def penalised(self, feasible: FeasibleSet) -> "Constrained":
        return Constrained(self.plain.penalised(feasible), self.model) if feasible.l1 else self

    def rows(self, x: Array) -> Rows:
        return _rows(self.model.values(x))

    def linearize(self, x: Array) -> Evaluation:
        columns, values = self.model.derivative(x)
        return Evaluation(*self(x), _rows(values), columns.T)

    def row_noise(self, x: Array) -> Array:
        """How far noise moves each differenced row, if it exceeds rounding."""
        return NOISE_RANGE * noise_of(self.model.errors(x, xp.zeros_like(x)))

    def pull(self, x: Array, multipliers: Array) -> Array:
        """Aᵀλ, without the matrix."""
        return self.model.pull(x)[0](multipliers)


def _rows(values: Values) -> Rows:
    return Rows(values[0], *map(xp.asarray, values[1]))

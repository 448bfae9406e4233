"""A square system r(x) = 0 as an objective, whose value is max|r|."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import indices, max_norm
from jaxqn._core.control import each
from jaxqn._core.engine import xp
from jaxqn._core.layout import Layout
from jaxqn._linalg import Map
from jaxqn._objectives.model import NOISE_SAMPLES, Model
from jaxqn._objectives.objective import Objective

# A point this many roundings away has errors of its own, and as yet no curvature.
_NEAR = 16.0


class Residuals(NamedTuple):
    """A `Point` that has r in place of a gradient."""

    x: Array
    f: Array
    r: Array
    output: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System(Objective):
    model: Model
    layout: Layout = dataclasses.field(metadata={"static": True})  # of x

    @property
    def shapes(self) -> Any:
        return jax.ShapeDtypeStruct((), self.layout.dtype), self.model.facts.shapes[1]

    @property
    def eps(self) -> float:
        return self.model.facts.eps

    def __call__(self, x: Array) -> Residuals:
        r, aux = self.model.values(x)
        f = xp.where(xp.any(xp.isnan(r)), xp.nan, max_norm(r))
        return Residuals(x, f, r, (f, aux))

    def value(self, x: Array) -> Array:
        return self(x).f

    def residuals(self, x: Array) -> Array:
        return self.model.values(x)[0]

    def jacobian(self, x: Array) -> Array:
        if self.model.has_forward or self.model.has_reverse or self.is_differenced:
            return self.model.derivative(x)[0].T
        return each(self.push(x), xp.diag(xp.ones_like(x))).T

    def push(self, x: Array) -> Map:
        return self.model.push(x)

    def pull(self, x: Array) -> Map:
        return self.model.pull(x)[0]

    def errors(self, x: Array, floor: Array) -> Array:
        """Samples of how rounding moves r, if each variable has a size of `floor` or more."""
        return _usable(self.model.errors(x, self.layout.precisions * xp.maximum(xp.abs(x), floor)))

    def scatter(self, x: Array, r: Array, feasible: FeasibleSet) -> Array:
        """Samples of the true errors in r, from points nearby. They see into loops and sums."""
        if self.is_differenced:  # its own samples are such, and also see the steps of few digits
            return self.errors(x, xp.zeros_like(x))
        push = self.push(feasible.off_zero_bounds(x))

        def sample(seed: Array) -> Array:
            near = x * (1 + _NEAR * self.layout.precisions * arbitrary(x, NOISE_SAMPLES + seed))
            near = self.layout.round(feasible.project(near))
            return self.residuals(near) - r - push(near - x)

        return _usable(each(sample, indices(NOISE_SAMPLES)))


def _usable(errors: Array) -> Array:
    return xp.where(xp.all(xp.isfinite(errors), axis=0), errors, 0)


def noise_of(errors: Array) -> Array:
    """The typical error of each residual."""
    return functools.reduce(xp.hypot, errors) / NOISE_SAMPLES**0.5

"""A square system r(x) = 0 as an objective, whose value is max|r| and whose `g` is r."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core import chain_rule, programs
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, max_norm
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.shaking import shaken
from jaxqn._core.sharding import on_mesh
from jaxqn._hessian import Map
from jaxqn._solver import products
from jaxqn._solver.jacobian import by_columns, by_rows
from jaxqn._solver.objective import Objective, Point, Program, with_explicit_constants
from jaxqn._solver.products import Modes

# With four samples, one estimate of a rounding error in 5,000 is a tenth of the truth.
NOISE_SAMPLES = 4

# A point this many roundings away has errors of its own, and as yet no curvature.
_NEAR = 16.0

_static = functools.partial(dataclasses.field, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System(Objective):
    equations: Program = _static()  # gives r and aux
    layout: Layout = _static()  # of x
    eps: float = _static()  # the rounding unit of the coarsest dtype among x and r
    modes: Modes = _static()

    def residuals(self, x: Array) -> Array:
        return self.equations(self.constants, x)[0]

    def jacobian(self, x: Array) -> Array:
        if not any(self.modes):
            return jax.lax.map(self.push(x), jnp.diag(jnp.ones_like(x))).T
        derivative = by_columns if self.modes.forward else by_rows
        return derivative(lambda x: (self.residuals(x),), x, self.guard)[0].T

    def push(self, x: Array) -> Map:
        """v ↦ Jv. Without forward mode it is a difference, good to half the digits."""
        if self.modes.forward:
            return products.pushing(self.residuals, x, self.guard)
        r, size = self.residuals(x), max_norm(x)

        def difference(v: Array) -> Array:
            h = divide(self.eps**0.5 * jnp.where(size > 0, size, 1), max_norm(v))
            return divide(self.residuals(x + h * v) - r, h)

        return difference

    def pull(self, x: Array) -> Map:
        return products.pulling(self.residuals, x, self.guard)

    def errors(self, x: Array, floor: Array) -> Array:
        """Samples of how rounding moves r, if each variable has a size of `floor` or more."""
        error = self.layout.precisions * jnp.maximum(jnp.abs(x), floor)
        zero, one = jnp.zeros((), x.dtype), jnp.ones((), x.dtype)

        def sample(seed: Array) -> Array:
            moved = lambda t: shaken(self.residuals, x + t * error * arbitrary(x, seed), t, seed)
            if self.modes.forward:
                return products.pushing(moved, zero, self.guard)(one)
            return (moved(one / self.eps**0.5) - self.residuals(x)) * self.eps**0.5

        return _sampled(sample)

    def scatter(self, x: Array, r: Array, feasible: FeasibleSet) -> Array:
        """Samples of the true errors in r, from points nearby. They see into loops and sums."""
        push = self.push(feasible.off_zero_bounds(x))

        def sample(seed: Array) -> Array:
            near = x * (1 + _NEAR * self.layout.precisions * arbitrary(x, NOISE_SAMPLES + seed))
            near = self.layout.round(feasible.project(near))
            return self.residuals(near) - r - push(near - x)

        return _sampled(sample)


def _sampled(sample: Callable[[Array], Array]) -> Array:
    errors = jax.lax.map(sample, on_mesh(jnp.arange(NOISE_SAMPLES, dtype=jnp.int32)))
    return jnp.where(jnp.all(jnp.isfinite(errors), axis=0), errors, 0)


def noise_of(errors: Array) -> Array:
    """The typical error of each residual."""
    return functools.reduce(jnp.hypot, errors) / NOISE_SAMPLES**0.5


def system_of(
    residuals: Callable[[PyTree], tuple[PyTree, PyTree]], layout: Layout, x: Array
) -> tuple[System, Any]:
    """From the user's tree ↦ (residuals, aux). Returns the shapes of (value, aux) as well."""
    units = [layout.eps]

    def evaluate(x: Array) -> tuple[Array, PyTree]:
        tree, aux = residuals(layout.unflatten(x))
        units.append((own := Layout.of(tree)).eps)
        return own.flatten(tree).astype(x.dtype), aux

    constants, equations, (_, aux) = with_explicit_constants(evaluate, x)

    def point(constants: Sequence[Array], x: Array) -> Point:
        r, aux = equations(constants, x)
        f = jnp.where(jnp.any(jnp.isnan(r)), jnp.nan, max_norm(r))
        return Point(x, f, conjugated(layout, r), (f, aux))

    plain = lambda x: equations(constants, x)[0]
    program = jax.make_jaxpr(plain)(x)
    guard, may_level = chain_rule.may_meet_infinity(program), programs.may_level_out(program)
    value = lambda constants, x: point(constants, x).f
    rest = equations, layout, max(units), Modes.of(plain, x)
    system = System(constants, point, value, guard, may_level, *rest)
    return system, (jax.ShapeDtypeStruct((), x.dtype), aux)


def conjugated(layout: Layout, v: Array) -> Array:
    """Turns r into `g` and back, since a result shows the conjugate of a complex `g`."""
    return layout.flatten_gradient(layout.unflatten(v)) if layout.has_complex else v

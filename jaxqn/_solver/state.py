"""Everything that a solve carries from one evaluation to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import Region
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.status import Status
from jaxqn._line_search import Line, LineSearch, Search
from jaxqn._methods import Memory, Method


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Setup:
    """What is fixed at compile time."""

    method: Method
    line_search: LineSearch
    layout: Layout
    eps: float  # the rounding unit of the coarsest dtype among x's leaves and f
    norm: float
    has_aux: bool
    has_grad: bool


class Limits(NamedTuple):
    """When to stop. A tolerance of None is not tested."""

    gtol: Array | None
    ftol: Array | None
    xtol: Array | None
    max_iter: Array
    max_evals: Array

    def extended(self, more: "Limits", nit: Array, nfev: Array) -> "Limits":
        """With the tolerances that `more` gives, and its budgets counted from now."""
        given = {name: value for name, value in more._asdict().items() if value is not None}
        budgets = {"max_iter": nit + more.max_iter, "max_evals": nfev + more.max_evals}
        return self._replace(**given | budgets)


class Point(NamedTuple):
    """One evaluation, in the solver's dtype. `output` is (value, aux) as the user gave them."""

    x: Array
    f: Array
    g: Array
    output: Any


class Course(NamedTuple):
    """The direction being searched."""

    d: Array
    line: Line
    reach: Array  # the largest relative change in x of a unit step
    opening: Array  # there is no d yet: the trial is x itself
    restarting: Array  # d is steepest descent, and the method starts afresh after it
    probing: Array  # d is a second opinion on a stall
    steepest: Array  # the greatest φ′ seen along d


class Watch(NamedTuple):
    """What the stopping tests remember."""

    f_start: Array
    size_start: Array  # max|x0|
    typical: Array  # the size that stands in for a component of x near zero
    f_mark: Array  # f and the gradient norm when there last was progress
    g_mark: Array
    idle: Array  # iterations since then
    quiet: Array  # negligible steps in a row
    probed: Array  # a probe has run, with no progress since
    smooth: Array  # that probe found a smooth minimum close by
    roughness: Array  # how far f rose over the shortest step of the last failed search
    grad_norm: Array
    size: Array  # max|x|
    step: Array  # the last accepted α

    @classmethod
    def start(cls, size: Array, typical: Array) -> "Watch":
        zeros = cls._make([jnp.zeros_like(size)] * len(cls._fields))
        count, no = jnp.int32(0), jnp.bool_(False)
        return zeros._replace(
            size_start=size, typical=typical, idle=count, quiet=count, probed=no, smooth=no
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QNState:
    """A solve under way or ended, as a pytree. `init` makes one, and `step` advances it.

    Attributes:
        x, fun, grad, aux: The last accepted point, and the objective's outputs there.
        status: A `Status`; RUNNING until the solve ends.
        done: Whether it has ended.
        nit, nfev: Accepted steps, and evaluations of the value and gradient.
        nskip, nrestart: How often an update was skipped, and the method begun afresh.

    The other fields are the solver's own, and may change between releases.
    """

    setup: Setup = dataclasses.field(repr=False)
    limits: Limits = dataclasses.field(repr=False)
    region: Region = dataclasses.field(repr=False)
    point: Point = dataclasses.field(repr=False)
    memory: Memory = dataclasses.field(repr=False)
    course: Course = dataclasses.field(repr=False)
    search: Search = dataclasses.field(repr=False)
    watch: Watch = dataclasses.field(repr=False)
    status: Array
    nit: Array
    nfev: Array
    nskip: Array
    nrestart: Array

    @property
    def x(self) -> PyTree:
        return self.setup.layout.unflatten(self.point.x)

    @property
    def fun(self) -> Array:
        return self.point.output[0]

    @property
    def grad(self) -> PyTree:
        return self.setup.layout.unflatten_gradient(self.point.g)

    @property
    def aux(self) -> PyTree:
        return self.point.output[1]

    @property
    def done(self) -> Array:
        return self.status != Status.RUNNING.value

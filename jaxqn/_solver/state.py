"""Everything that a solve carries from one evaluation to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._core import static
from jaxqn._core.fixed import Fixed, Held, NothingFixed
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.status import Status
from jaxqn._methods import Memory, Method
from jaxqn._solver.check_state import CheckState
from jaxqn._solver.loss import Loss
from jaxqn._solver.strategy import Search, Strategy


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Setup:
    """What is fixed at compile time."""

    method: Method
    strategy: Strategy
    layout: Layout
    eps: float  # the rounding unit of the coarsest dtype among x's leaves and f
    norm: float
    has_aux: bool
    has_grad: bool


class StoppingCriteria(NamedTuple):
    """When to stop. A tolerance of None is not tested."""

    gtol: Array | None
    ftol: Array | None
    xtol: Array | None
    max_iter: Array
    max_evals: Array

    def extended(self, more: "StoppingCriteria", nit: Array, nfev: Array) -> "StoppingCriteria":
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
    root: Array | None = None  # for least squares, R of the Jacobian's QR factorisation


class Phase(NamedTuple):
    """What kind of iteration is under way."""

    starting: Array  # there is no direction yet: the trial is x itself
    restarting: Array  # the direction is not the method's own, and H begins afresh after it
    newton: Array  # the direction is the step that a check found, and H becomes the check's

    @classmethod
    def first(cls, restarting: Array | bool) -> "Phase":
        return cls(jnp.bool_(True), jnp.bool_(restarting), jnp.bool_(False))


class ConvergenceState(NamedTuple):
    """What the stopping tests remember."""

    f_start: Array
    x_norm_start: Array  # max|x0|
    typical: Array  # the size that stands in for a component of x near zero
    f_improved: Array  # f and the gradient norm when either last improved
    grad_norm_improved: Array
    steps_without_improvement: Array
    small_steps: Array  # negligible steps in a row
    roughness: Array  # how far f rose over the shortest step of the last failed search
    grad_norm: Array
    x_norm: Array  # max|x|
    alpha: Array  # the last accepted step length

    @classmethod
    def start(cls, x_norm: Array, typical: Array) -> "ConvergenceState":
        zeros = cls._make([jnp.zeros_like(x_norm)] * len(cls._fields))
        count = jnp.int32(0)
        return zeros._replace(
            x_norm_start=x_norm,
            typical=typical,
            steps_without_improvement=count,
            small_steps=count,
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
    criteria: StoppingCriteria = dataclasses.field(repr=False)
    feasible: FeasibleSet = dataclasses.field(repr=False)
    point: Point = dataclasses.field(repr=False)
    memory: Memory = dataclasses.field(repr=False)
    phase: Phase = dataclasses.field(repr=False)
    search: Search = dataclasses.field(repr=False)
    convergence: ConvergenceState = dataclasses.field(repr=False)
    # There is none where the caller decides when to stop.
    check: CheckState | None = dataclasses.field(repr=False)
    status: Array
    nit: Array
    nfev: Array
    nskip: Array
    nrestart: Array
    fixed: Held = dataclasses.field(default=NothingFixed(), repr=False)
    loss: Loss | None = dataclasses.field(default=None, repr=False)  # if fun gives residuals

    @property
    def x(self) -> PyTree:
        return static.reveal(self.fixed.merge(self.setup.layout.unflatten(self.point.x)))

    @property
    def structure(self) -> Any:
        """That of x0, with the leaves that JAX cannot trace hidden in it."""
        return self.fixed.treedef if isinstance(self.fixed, Fixed) else self.setup.layout.treedef

    @property
    def fun(self) -> Array:
        return self.point.output[0]

    @property
    def grad(self) -> PyTree:
        return self.fixed.pad(self.setup.layout.unflatten_gradient(self.point.g))

    @property
    def aux(self) -> PyTree:
        return self.point.output[1]

    @property
    def done(self) -> Array:
        return self.status != Status.RUNNING.value

    @property
    def search_ended(self) -> Array:
        return self.search.accepted | self.search.failed

    @property
    def checking(self) -> Array:
        return jnp.bool_(False) if self.check is None else self.check.active

"""Everything that a solve carries from one evaluation to the next."""

import dataclasses
import enum
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._bounds import FeasibleSet
from jaxqn._check import Check
from jaxqn._core import static
from jaxqn._core.arithmetic import barrier, max_norm
from jaxqn._core.fixed import Fixed, Held, NothingFixed
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.status import Status
from jaxqn._methods import Memory
from jaxqn._solver.best import Best, Iterate
from jaxqn._solver.divergence import Trail
from jaxqn._solver.loss import Loss
from jaxqn._solver.objective import Objective, Point
from jaxqn._solver.progress import Progress
from jaxqn._solver.rows import Duals
from jaxqn._solver.search import Search


class Phase(enum.IntEnum):
    """What the pending trial is."""

    START = 0  # x itself
    DESCEND = 1  # a step that the stepper has proposed
    CHECK = 2  # a probe of the check


class Estimator(Hashable, Protocol):
    """What keeps an estimate H of the inverse Hessian in the state's memory, as a `Method` does."""

    @property
    def preconditions(self) -> bool: ...

    def start(self, x: Array, H0: Array) -> Memory: ...

    def apply(self, memory: Memory, v: Array) -> Array: ...


Teller = Callable[["QNState", Any], tuple["QNState", Array]]


class Stepper(Protocol):
    """A class of problem: how it evaluates a trial, judges it, learns, and proposes the next."""

    @property
    def method(self) -> Estimator: ...

    @property
    def may_crawl(self) -> bool:
        """Whether a slow run may come from a poor H, which a check would correct."""

    def name(self, state: "QNState") -> str:
        """That of the method which ended this solve, outside jit."""

    def evaluate(self, state: "QNState", objective: Objective, x: Array) -> Any:
        """An evaluation of this class's own type, with the fields of a `Point` among its own."""

    def tell(self, state: "QNState", trial: Any) -> tuple["QNState", Array]:
        """The state with its status and its next trial, and whether the descent has stalled.

        It does not move in the phase CHECK.
        """

    def site(self, state: "QNState", x: Array) -> Array:
        """Where the objective is evaluated for the trial x: as a rule, at x itself."""

    def sample(self, objective: Objective, site: Array) -> Any:
        """An evaluation that needs no state, for a solve that is driven from the host."""

    @property
    def parts(self) -> tuple[Teller, ...]:
        """The cases of `tell`, which take a `sample`. Such a solve compiles those that it meets."""

    def part(self, state: "QNState") -> Array:
        """Which of them takes the pending trial."""

    def promises_nothing(self, state: "QNState") -> Array:
        """Whether its own model sees no gain from the pending step. It stands in for a check."""

    def follow(self, state: "QNState", s: Array) -> "QNState":
        """The state that tries the step s, which `state.check` has just found."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Setup:
    """What is fixed at compile time."""

    stepper: Stepper
    layout: Layout
    eps: float  # the rounding unit of the coarsest dtype among x's leaves and f
    norm: float
    has_aux: bool = False
    has_grad: bool = False
    check: bool = True
    least_f: float = 0.0  # a nonzero f below this at the start has lost digits to underflow
    rows: Layout | None = None  # of any constraints, as a list with a pytree for each
    equations: Any = None  # which kind, if fun gives equations

    @property
    def method(self) -> Estimator:
        return self.stepper.method


class StoppingCriteria(NamedTuple):
    """When to stop. A tolerance of None is not tested."""

    gtol: Array | None
    ftol: Array | None
    xtol: Array | None
    max_iter: Array
    max_evals: Array

    def typed(self, dtype: np.dtype) -> "StoppingCriteria":
        """As arrays, whose dtypes do not depend on how the user typed them."""
        pairs = zip(self, [dtype] * 3 + [jnp.int32] * 2, strict=True)
        return StoppingCriteria._make(
            a if a is None else jnp.asarray(a).astype(to) for a, to in pairs
        )

    def extended(self, more: "StoppingCriteria", nit: Array, nfev: Array) -> "StoppingCriteria":
        """With the tolerances that `more` gives, and its budgets counted from now."""
        given = {name: value for name, value in more._asdict().items() if value is not None}
        budgets = {"max_iter": nit + more.max_iter, "max_evals": nfev + more.max_evals}
        return self._replace(**given | budgets)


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
    phase: Array = dataclasses.field(repr=False)
    search: Search = dataclasses.field(repr=False)
    progress: Progress = dataclasses.field(repr=False)
    check: Check | None = dataclasses.field(repr=False)
    trail: Trail | None = dataclasses.field(repr=False)  # with a check
    next_check: Array = dataclasses.field(repr=False)  # the `nfev` at which a slow run is checked
    status: Array
    nit: Array
    nfev: Array
    nskip: Array
    nrestart: Array
    fixed: Held = dataclasses.field(default=NothingFixed(), repr=False)
    loss: Loss | None = dataclasses.field(default=None, repr=False)  # if fun gives residuals
    max_step: Array | None = dataclasses.field(default=None, repr=False)  # of each variable
    duals: Duals | None = dataclasses.field(default=None, repr=False)  # with constraints
    best: Best | None = dataclasses.field(default=None, repr=False)  # likewise
    weight: Array | None = dataclasses.field(default=None, repr=False)  # of a fit's residuals

    @property
    def x(self) -> PyTree:
        return static.reveal(self.fixed.merge(self.setup.layout.unflatten(self.point.x)))

    @property
    def structure(self) -> Any:
        """That of x0, with the leaves that JAX cannot trace hidden in it."""
        return self.fixed.treedef if isinstance(self.fixed, Fixed) else self.setup.layout.treedef

    @property
    def fun(self) -> Array:
        return self.unweighted(self.point.output[0])

    @property
    def grad(self) -> PyTree:
        x, _, g, _ = self.point
        if l1 := self.feasible.l1:  # the least subgradient
            g = jnp.where((x == 0) & (l1.weights > 0) & (g * l1.signs > 0), 0, g)
        return self.fixed.pad(self.setup.layout.unflatten_gradient(self.unweighted(g)))

    @property
    def aux(self) -> PyTree:
        return self.point.output[1]

    @property
    def done(self) -> Array:
        return self.status != Status.RUNNING.value

    def unweighted(self, value: Array) -> Array:
        """From the solver's units of f to the user's."""
        if self.weight is None:
            return value
        weight = self.weight.astype(value.dtype)
        return barrier(value / weight) / weight  # its square may be out of range

    @property
    def gtol(self) -> Array | None:
        """In the solver's units, but no larger, since it also limits the distance to a bound."""
        if (gtol := self.criteria.gtol) is None or self.weight is None:
            return gtol
        return gtol * jnp.minimum(self.weight, 1) ** 2

    def max_alpha(self, d: Array) -> Array | float:
        """The α at which αd reaches `max_step`."""
        return jnp.inf if self.max_step is None else 1 / max_norm(d / self.max_step)

    @property
    def capped(self) -> Array:
        """Whether the trial exceeds half of `max_step`, so its size is no sign of convergence."""
        return jnp.asarray(self.max_alpha(self.search.step) < 2)

    def is_in(self, phase: Phase) -> Array:
        return self.phase == phase.value

    def noting_best(self) -> "QNState":
        return dataclasses.replace(self, best=cast(Best, self.best).after(self._iterate))

    def at_best(self) -> "QNState":
        """An ended solve, at the point that it returns. With constraints, aux is out of date."""
        return self._at(*self.best.at_end(self._iterate, self.status)) if self.best else self

    def at_last(self, condition: Array) -> "QNState":
        """Back where it was before `at_best`, on this condition."""
        if not self.best:
            return self
        return self._at(*self.best.exchange(self._iterate, condition & self.best.exchanged))

    @property
    def _iterate(self) -> Iterate:
        return Iterate.of(self.point, cast(Duals, self.duals))

    def _at(self, iterate: Iterate, best: Best) -> "QNState":
        x, f, g, duals = iterate
        point = Point(x, f, g, (f.astype(self.fun.dtype), self.aux))
        return dataclasses.replace(self, point=point, duals=duals, best=best)

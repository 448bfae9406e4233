"""What every solve carries from one evaluation to the next. Each algorithm adds its own."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxqn._bounds import FeasibleSet, SplitL1
from jaxqn._core import static
from jaxqn._core.arithmetic import barrier, max_norm
from jaxqn._core.engine import engine_of, xp
from jaxqn._core.fixed import Fixed, Held
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.status import Status
from jaxqn._objectives.loss import Loss
from jaxqn._objectives.objective import Point
from jaxqn._objectives.rows import Duals
from jaxqn._solver.best import Best, Iterate
from jaxqn._solver.progress import Progress

State = TypeVar("State", bound="QNState")


class Returns(NamedTuple):
    """What the user's function gives."""

    kind: str = "value"  # or "residuals", "root", "fixed_point" or "rows"
    has_aux: bool = False
    has_grad: bool = False
    has_jac: bool = False  # it is `WithJacobian`
    structure: Any = None  # of its sparse Jacobian
    lagrangian: Any = None  # the structure of the KKT matrix, if an interior-point method is to run

    @property
    def is_verified(self) -> bool:
        """Whether the solve relies on something about J that could be wrong."""
        return self.has_jac or self.structure is not None or self.lagrangian is not None

    @property
    def is_system(self) -> bool:
        return self.kind in ("root", "fixed_point")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Setup:
    """What is fixed at compile time."""

    algorithm: Any  # an `Algorithm`
    layout: Layout
    value_eps: float  # the rounding unit of f, and of any constraints
    norm: float
    returns: Returns = Returns()
    check: bool = True
    rows: Layout | None = None  # of any constraints, as a list with a pytree for each
    equations: Layout | None = None  # of a root's residuals

    @functools.cached_property
    def eps(self) -> float:
        """The rounding unit of the coarsest dtype among x's leaves and f."""
        return max(self.layout.eps, self.value_eps)


class StoppingCriteria(NamedTuple):
    """When to stop. A tolerance of None is not tested."""

    gtol: Array | None
    ftol: Array | None
    xtol: Array | None
    max_iter: Array
    max_evals: Array

    @property
    def has_tolerance(self) -> bool:
        return any(tolerance is not None for tolerance in self[:3])

    def typed(self, setup: Setup) -> "StoppingCriteria":
        """As arrays, whose dtypes do not depend on how the user typed them."""
        max_iter = setup.algorithm.max_iter if self.max_iter is None else self.max_iter
        pairs = zip(
            self._replace(max_iter=max_iter), [setup.layout.dtype] * 3 + [np.int32] * 2, strict=True
        )
        return StoppingCriteria._make(
            a if a is None else xp.asarray(a).astype(to) for a, to in pairs
        )

    def extended(self, more: "StoppingCriteria", nit: Array, nfev: Array) -> "StoppingCriteria":
        """With the tolerances that `more` gives, and its budgets counted from now."""
        given = {name: value for name, value in more._asdict().items() if value is not None}
        budgets = {"max_iter": nit + more.max_iter, "max_evals": nfev + more.max_evals}
        return self._replace(**given | budgets)


def replace(state: State, **changes: Any) -> State:
    """`dataclasses.replace`, which would take half the time of a step on NumPy."""
    new = object.__new__(type(state))
    object.__setattr__(new, "__dict__", state.__dict__ | changes)
    return new


def _for_users(getter: Callable[["QNState"], Any]) -> Any:
    """A property that keeps the float64 of a plain function's solve, whatever JAX's setting."""

    def get(state: "QNState") -> Any:
        with engine_of(state.point.x):
            return getter(state)

    return property(get)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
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

    # The problem
    setup: Setup
    criteria: StoppingCriteria
    feasible: FeasibleSet
    fixed: Held
    loss: Loss | None  # if fun gives residuals
    weight: Array | None  # on those, in float32
    max_step: Array | None  # of each variable
    # Where the solve is
    point: Any
    noise: Array | None  # in its f, if the model is differenced
    progress: Progress
    duals: Duals | None  # with constraints
    best: Best | None  # likewise
    status: Array
    nit: Array
    nfev: Array
    nskip: Array
    nrestart: Array

    def __repr__(self) -> str:
        shown = (f"{name}={getattr(self, name)!r}" for name in ("status", "nit", "nfev"))
        return f"QNState({', '.join(shown)})"

    def extended(self, kind: type[State], **own: Any) -> State:
        """As the state of an algorithm, with its `own` fields."""
        return kind(**{f.name: getattr(self, f.name) for f in dataclasses.fields(QNState)}, **own)

    @_for_users
    def x(self) -> PyTree:
        return static.reveal(self.fixed.merge(self.setup.layout.unflatten(self.point.x)))

    @_for_users
    def grad(self) -> PyTree:
        return self.fixed.pad(self._gradient())

    def _gradient(self) -> PyTree:
        x, _, g, _ = self.point
        g = self.feasible.l1.subgradient(x, g) if self.feasible.l1 else g
        return self.setup.layout.unflatten_gradient(self.unweighted(g))

    @property
    def fun(self) -> Array:
        value = self.point.output[0]
        if isinstance(l1 := self.feasible.l1, SplitL1):
            with engine_of(self.point.x):
                value = value - l1.excess(self.point.x).astype(value.dtype)
        return self.unweighted(value)

    @property
    def aux(self) -> PyTree:
        return self.point.output[1]

    @property
    def done(self) -> Array:
        return self.status != Status.RUNNING.value

    @property
    def at_rounding(self) -> Status:
        """The status of an answer to rounding, which has not met any tolerance."""
        return Status.CONVERGED if self.criteria.gtol is None else Status.PRECISION_LIMIT

    @property
    def structure(self) -> Any:
        """That of x0, with the leaves that JAX cannot trace hidden in it."""
        return self.fixed.treedef if isinstance(self.fixed, Fixed) else self.setup.layout.treedef

    @property
    def is_probing(self) -> Any:
        """Whether the pending trial belongs to the last iteration, so `max_iter` allows it."""
        return np.False_

    def like_x(self, vector: Array) -> PyTree:
        """With 0 for all that is fixed."""
        return self.fixed.pad(self.setup.layout.unflatten(vector))

    def trial(self, step: Array) -> Array:
        """The point to which a step leads."""
        if self.max_step is not None:  # only a probe can be longer
            step = step * xp.minimum(1, self.max_alpha(step))
        return self.setup.layout.round(self.feasible.project(self.point.x + step))

    def max_alpha(self, d: Array) -> Array | float:
        """The α at which αd reaches `max_step`."""
        return np.inf if self.max_step is None else 1 / max_norm(d / self.max_step)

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
        return gtol * xp.minimum(self.weight, 1) ** 2

    def noting_best(self: State) -> State:
        return replace(self, best=cast(Best, self.best).after(self._iterate))

    def at_best(self: State) -> State:
        """An ended solve, at the point that it returns. With constraints, aux is out of date."""
        return self._at(*self.best.at_end(self._iterate, self.status)) if self.best else self

    def at_last(self: State, condition: Array) -> State:
        """Back where it was before `at_best`, on this condition."""
        if not self.best:
            return self
        return self._at(*self.best.exchange(self._iterate, condition & self.best.exchanged))

    @property
    def _iterate(self) -> Iterate:
        return Iterate.of(self.point, cast(Duals, self.duals))

    def _at(self: State, iterate: Iterate, best: Best) -> State:
        x, f, g, duals = iterate
        point = Point(x, f, g, (f.astype(self.point.output[0].dtype), self.aux))
        return replace(self, point=point, duals=duals, best=best)

"""What an algorithm is: pure functions over its own kind of state, which either engine can run."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqn._core import naming
from jaxqn._core.layout import PyTree
from jaxqn._core.status import Status
from jaxqn._solver import termination
from jaxqn._solver.state import QNState

_INFINITE_SLOPE = (
    "The derivative of {what} with respect to {names} is NaN or inf at x0, though the value is "
    "finite. Start {names} off the point where a root, a power or a logarithm has an infinite "
    "slope, bound it there, or give that step a rule with jax.custom_jvp."
)
_CRAMPED = (
    "max_step is so small that the rounding of x swallows the steps. Raise it for the largest "
    "variables, or use float64."
)
STUCK = Status.LINE_SEARCH_FAILED, Status.MAX_ITER, Status.MAX_EVALS


class Outcome(NamedTuple):
    """How one solve has ended, in NumPy. The trees are like x0, with static leaves hidden."""

    status: Status
    x: PyTree
    fun: Any
    grad: PyTree
    binding: PyTree  # with bounds, the variables that press on one
    violations: list | None
    residuals: PyTree  # of a root
    state: Any  # None for a run of `multistart`


class Request(NamedTuple):
    """For a covariance."""

    absolute: Any = False  # the residuals are already divided by their errors
    sandwich: bool = False
    counted: float | None = None  # for `Scatter.plain`


class Algorithm(abc.ABC):
    """A frozen dataclass, which is part of the key of a compiled solve."""

    @abc.abstractmethod
    def start(self, shared: QNState, H0: Array | None, may_level: Any) -> QNState:
        """Its own state, whose first trial is x itself."""

    @abc.abstractmethod
    def restarted(self, state: Any, keeps_hessian: Array) -> QNState:
        """The same again at its x, with what it has learnt that may still hold."""

    @abc.abstractmethod
    def step(self, state: Any, objective: Any) -> QNState:
        """Evaluate the pending trial, which `nfev` counts already. Then end, or choose the next."""

    def reweighted(self, state: Any) -> QNState:
        """Restarted, since the units of f have changed."""
        return self.start(state, None, True)

    @abc.abstractmethod
    def conditions(self, answer: Any) -> Any:
        """Those that hold at an answer, and give its derivatives."""

    @abc.abstractmethod
    def covariance(self, state: Any, objective: Any, request: Request) -> Any: ...

    @abc.abstractmethod
    def inverse_hessian(self, state: Any, v: Array) -> Array:
        """Its estimate of that, times v."""

    @property
    def is_dense(self) -> bool:
        """Whether it holds that estimate as a matrix of a `DenseMethod`."""
        return False

    @property
    def max_iter(self) -> int:
        """By default."""
        return 10_000

    @abc.abstractmethod
    def name(self, state: Any) -> str:
        """That of the method which ended this solve, outside jit."""

    def message(self, outcome: Outcome) -> str:
        """What happened, what is to blame, and what to try next."""
        status, state = outcome.status, outcome.state
        if status == Status.NON_FINITE and np.isfinite(outcome.fun):
            return infinite_slope(outcome, "the function") or status.message
        cramped = status in STUCK and state and state.max_step is not None
        return _CRAMPED if cramped and termination.is_cramped(state) else status.message

    def summary(self, outcome: Outcome) -> str:
        """The numbers that show how good the answer is."""
        name, grad = "grad", outcome.grad
        if outcome.binding is not None:  # what presses on a bound is no fault of the answer
            name = "projected grad"
            grad = jax.tree.map(lambda g, held: np.where(held, 0, g), grad, outcome.binding)
        return f"fun = {outcome.fun:.8g}, max|{name}| = {naming.largest_entry(grad)[2]:.2g}"


def infinite_slope(outcome: Outcome, what: str, otherwise: str = "") -> str:
    flags = jax.tree.map(lambda g: ~np.isfinite(g), outcome.grad)
    names = naming.listed(outcome.x, flags) or otherwise
    return names and _INFINITE_SLOPE.format(what=what, names=names)

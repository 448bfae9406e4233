"""How the next trial is chosen. The rest of the solver knows a strategy only by this protocol."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from jax import Array

if TYPE_CHECKING:
    from jaxqn._solver.stall import StepInfo
    from jaxqn._solver.state import QNState


class SearchDirection(NamedTuple):
    """A direction, and what one pass over it tells."""

    d: Array
    slope: Array  # gᵀd
    max_relative_change: Array  # in x, at α = 1
    min_alpha: Array  # the least that moves x


class Outcome(NamedTuple):
    """What a search has found, if it ends with the latest trial."""

    alpha: Array  # the step is α·d
    relative_length: Array  # the largest relative change that it makes in x
    estimated_decrease: Array  # f − f₊ by the slopes alone, for where the values are rounding
    last_bits: Array  # it only shuffles the last bits of x
    last_digits: Array  # or its last two digits
    roughness: Array  # how far f rose at the closest trial that went too far
    retried: Array  # the first trial was turned down


class Search(Protocol):
    """The trials of one iteration, as a pytree. It ends when one is accepted, or it gives up."""

    @property
    def d(self) -> Array:
        """The direction from x to the pending trial."""

    @property
    def noise(self) -> Array:
        """A change in f up to this may be rounding."""

    @property
    def accepted(self) -> Array: ...

    @property
    def failed(self) -> Array: ...


class Strategy(Protocol):
    """A line search or a trust region. It is static: what changes is in its `Search`."""

    def at_point(self, x: Array) -> Search:
        """A search whose one trial is x itself, so that the loop also evaluates the start."""

    def probe(self, s: Array) -> Search:
        """A search that has not ended, and whose trial is x + s."""

    def begin(self, state: QNState, direction: SearchDirection, last: StepInfo) -> Search:
        """The search of a new iteration, along the direction that the method proposes."""

    def trial(self, search: Any, x: Array) -> Array:
        """The point to evaluate next."""

    def judge(self, search: Any, change: Array, slope: Array, probing: Array) -> Search:
        """Accept the trial, give up, or choose another; but if `probing`, do not end the search.

        f rose by `change`, and `slope` is g₊ᵀd.
        """

    def accept(self, search: Any) -> Search:
        """End the search, whatever its trials have shown."""

    def with_gradient(self, search: Any, g: Array) -> Search:
        """A search that has not begun, given that the gradient at x is g after all."""

    def outcome(self, search: Any, slope: Array) -> Outcome:
        """The outcome, where the latest trial has this slope."""

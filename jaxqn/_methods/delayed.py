"""The BFGS family at large n, where the time goes on reading H."""

import dataclasses
from typing import ClassVar, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import dot, matmul, with_rows
from jaxqn._core.control import branch
from jaxqn._core.engine import xp
from jaxqn._methods.base import DenseMethod, Method, Pair
from jaxqn._methods.broyden import BFGS, SSBFGS, SSBroyden

# From here H no longer fits a core's own cache.
_LARGE = 400

# Adding this many updates to H at once costs about as much as ten products with it.
_DELAY = 16


class DelayedState(NamedTuple):
    """H = scale·base + LᵀR + RᵀL, and its product with the gradient at the last update."""

    base: Array
    scale: Array
    L: Array
    R: Array
    pending: Array  # the updates that L and R hold
    g: Array
    Hg: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Delayed(DenseMethod):
    """`method`, with one product with H an iteration. Its last updates are held as vectors."""

    method: BFGS

    preconditions: ClassVar[bool] = True

    def start(self, x: Array, H0: Array) -> DelayedState:
        zeros = xp.zeros_like(x)
        rows = xp.zeros((_DELAY * self.method.terms, x.size), x.dtype)
        one = xp.ones((), x.dtype)
        return DelayedState(super().start(x, H0), one, rows, rows, xp.int32(0), zeros, zeros)

    def apply(self, memory: DelayedState, v: Array) -> Array:
        return memory.scale * matmul(memory.base, v) + _symmetric(memory.L, memory.R, v)

    def direction_after(self, memory: DelayedState, g: Array, updated: Array) -> Array:
        return -self._product(memory, g)

    def update(self, memory: DelayedState, pair: Pair) -> DelayedState:
        Hg, Hg_next = self._product(memory, pair.g), self.apply(memory, pair.g_next)
        growth, terms = self.method.correction(pair, Hg_next - Hg, dot(pair.g, Hg))
        left, right = map(xp.stack, zip(*terms, strict=True))
        row = memory.pending * len(terms)
        memory = DelayedState(
            memory.base,
            growth * memory.scale,
            with_rows(memory.L, row, left),
            with_rows(growth * memory.R, row, right),
            memory.pending + 1,
            pair.g_next,
            growth * Hg_next + _symmetric(left, right, pair.g_next),
        )
        # If this came first, JAX 0.10 would copy H twice in every update.
        return branch(memory.pending == _DELAY, lambda: _folded(memory), lambda: memory)

    def _product(self, memory: DelayedState, g: Array) -> Array:
        """Hg, which is known already unless an update was skipped or a bound has changed g."""
        return branch(xp.all(g == memory.g), lambda: memory.Hg, lambda: self.apply(memory, g))


def delayed_if_large(method: Method, n: int) -> Method:
    # A subclass may have an update of its own.
    if n < _LARGE or type(method) not in (BFGS, SSBFGS, SSBroyden):
        return method
    assert isinstance(method, BFGS)
    return Delayed(
        method=method, first_trial=method.first_trial, scale_initial=method.scale_initial
    )


def _symmetric(L: Array, R: Array, v: Array) -> Array:
    """(LᵀR + RᵀL)v."""
    return matmul(matmul(R, v), L) + matmul(matmul(L, v), R)


def _folded(memory: DelayedState) -> DelayedState:
    base, scale, L, R, pending, g, Hg = memory
    base = scale * base + matmul(xp.concatenate([L, R]).T, xp.concatenate([R, L]))
    blank = xp.zeros_like(L)
    return DelayedState(base, xp.ones_like(scale), blank, blank, 0 * pending, g, Hg)

"""Showing each iteration to the user's `callback`, which may stop the solve."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._core import static
from jaxqn._core.layout import PyTree
from jaxqn._runtime.cache import is_staged
from jaxqn._solver.state import QNState

Output = TypeVar("Output")

# The callbacks of the eager calls under way. A compiled solve knows only a number among them.
_WAITING: dict[int, Callable] = {}
_TICKETS = itertools.count()


class Iterate(NamedTuple):
    """What a callback sees, as NumPy values."""

    x: PyTree
    fun: Any
    grad: PyTree
    nit: int
    nfev: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Listener:
    """Under jit the program outlives the call, so it must hold the `callback` itself."""

    ticket: Any
    callback: static.Static | None = None

    def wants_stop(self, state: QNState, moved: Array) -> Array:
        callback = self.callback  # the host must not hold `self`, which is traced

        def on_host(moved: Any, ticket: Any, packed: Any) -> np.bool_:
            if not moved:  # under vmap, both branches run
                return np.False_
            x, fun, grad, nit, nfev = jax.tree.map(_unpacked, packed, is_leaf=_is_packed)
            now = Iterate(static.reveal(x), fun[()], grad, int(nit), int(nfev))
            return np.bool_(stops(callback.value if callback else _WAITING[int(ticket)], now))

        def ask() -> Array:
            x = state.fixed.merge(state.setup.layout.unflatten(state.point.x))
            packed = jax.tree.map(_Packed.of, (x, state.fun, state.grad, state.nit, state.nfev))
            answer = jax.ShapeDtypeStruct((), bool)
            return jax.pure_callback(
                on_host, answer, moved, self.ticket, packed, vmap_method="sequential"
            )

        return lax.cond(moved, ask, lambda: jnp.bool_(False))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed:
    """Raw bits. The host's thread may have x64 off, and JAX would round a float64 on its way."""

    bits: Any
    dtype: Any = dataclasses.field(metadata={"static": True})
    shape: tuple = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, array: Array) -> Any:
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        parts = jnp.stack([array.real, array.imag], -1) if jnp.iscomplexobj(array) else array
        bits = lax.bitcast_convert_type(parts, jnp.uint32) if parts.dtype.itemsize == 8 else parts
        return cls(bits, array.dtype, array.shape)


def _is_packed(node: Any) -> bool:
    return isinstance(node, _Packed)


def _unpacked(packed: _Packed) -> np.ndarray:
    return np.array(packed.bits).reshape(-1).view(packed.dtype).reshape(packed.shape)


def _wait_for(array: Array) -> None:
    """As a callback, this reaches the array under an eager vmap or grad too."""
    np.asarray(array)


def check_callback(callback: object) -> None:
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of one argument or None, not {callback!r}.")


def stops(callback: Callable, now: Iterate) -> bool:
    try:
        return bool(callback(now))
    except StopIteration:
        return True


def listening(callback: Callable | None, solve: Callable[[Listener | None], Output]) -> Output:
    """`solve(listener)`. Outside jit, an exception of the callback comes through unchanged."""
    if callback is None:
        return solve(None)
    check_callback(callback)
    if is_staged():
        return solve(Listener(None, static.Static.of(callback)))
    errors: list[BaseException] = []

    def guarded(now: Iterate) -> bool:
        try:
            return bool(errors or callback(now))
        except StopIteration:
            raise
        except BaseException as error:
            errors.append(error)
            return True

    _WAITING[ticket := next(_TICKETS) % 2**31] = guarded
    try:
        output = solve(Listener(np.int32(ticket)))
        count = next(leaf for leaf in jax.tree.leaves(output) if leaf.dtype == np.int32)
        jax.debug.callback(_wait_for, count)
        jax.effects_barrier()
    finally:
        del _WAITING[ticket]
    if errors:
        raise errors[0]
    return output

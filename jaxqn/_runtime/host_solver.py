"""The solver in float64, driven from Python, for an objective that JAX cannot trace."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._core.precision import float64
from jaxqn._core.status import Status
from jaxqn._solver import driver
from jaxqn._solver.driver import Start
from jaxqn._solver.objective import Point
from jaxqn._solver.state import QNState

# Passing an array to a compiled program costs about as much as copying this many numbers.
_PACKED_UP_TO = 1024


class HostSolver:
    """Evaluate at `trial` and `tell` the outcome, until the `status` is no longer RUNNING."""

    def __init__(self, start: Start) -> None:
        leaves, structure = jax.tree.flatten(start)
        with float64():
            types = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves)
            begin, self._advance, self._unpack = _programs(structure, types)
            self._receive(*begin(start))

    def tell(self, f: float, g: np.ndarray) -> None:
        message = np.empty(g.size + 1)
        message[0], message[1:] = f, g
        with float64():
            self._receive(*self._advance(self._packed, message))

    def _receive(self, packed: list[Array], report: Array) -> None:
        self._packed, values = packed, np.asarray(report)
        status, nit, self.f = values[:3].tolist()
        self.status, self.nit = int(status), int(nit)
        self.running = self.status == Status.RUNNING
        self.trial, self.x, self.g = values[3:].reshape(3, -1)

    def memory(self) -> Any:
        with float64():
            return self._unpack([*map(np.asarray, self._packed)]).memory


@functools.lru_cache(maxsize=64)
def _programs(structure: Any, types: tuple) -> tuple[Callable, Callable, Callable]:
    shapes, form = jax.tree.flatten(jax.eval_shape(Start.state, structure.unflatten(types)))
    small = [i for i, shape in enumerate(shapes) if shape.size <= _PACKED_UP_TO]
    ends = [*itertools.accumulate(shapes[i].size for i in small)]

    def pack(state: QNState) -> tuple[list[Array], Array]:
        leaves, point = jax.tree.leaves(state), state.point
        large = [leaf for i, leaf in enumerate(leaves) if i not in small]
        report = _joined([state.status, state.nit, point.f, driver.ask(state), point.x, point.g])
        return [_joined([leaves[i] for i in small]), *large], report

    def unpack(packed: list[Any]) -> QNState:
        spans, large = dict(zip(small, itertools.pairwise([0, *ends]), strict=True)), packed[1:]
        part = lambda i, like: packed[0][slice(*spans[i])].reshape(like.shape).astype(like.dtype)
        leaves = (part(i, like) if i in spans else large.pop(0) for i, like in enumerate(shapes))
        return jax.tree.unflatten(form, leaves)

    def advance(packed: list[Array], message: Array) -> tuple[list[Array], Array]:
        def tell(carry: tuple) -> tuple:
            state = unpack(carry[1])
            output = message[0].astype(state.fun.dtype), None
            trial = Point(driver.ask(state), message[0], message[1:], output)
            return False, *pack(driver.tell(state, trial))

        # XLA makes one kernel of a small loop, even if it runs only once.
        first = ~unpack(packed).done, packed, jnp.zeros(3 * message.size)
        return lax.while_loop(lambda carry: carry[0], tell, first)[1:]

    begin = jax.jit(lambda start: pack(start.state()))
    return begin, jax.jit(advance), unpack


def _joined(arrays: list[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(array).astype(jnp.float64) for array in arrays])

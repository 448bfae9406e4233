"""The history, the progress bar and the callback of a solve outside jit."""

from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from jaxqn._core.engine import on_jax
from jaxqn._core.numpy_like import is_key
from jaxqn._core.status import Status
from jaxqn._inputs.options import Reporting
from jaxqn._runtime.callback import Iterate, check_callback, stops
from jaxqn._runtime.progress_bar import ProgressBar
from jaxqn._solver import loop
from jaxqn._solver.loop import History
from jaxqn._solver.state import QNState, replace


class Watch:
    def __init__(self, reporting: Reporting, callback: Callable | None, state: QNState) -> None:
        check_callback(callback)
        self.callback, self._length = callback, reporting.history_length
        self._bar = ProgressBar() if reporting.progress_bar else None
        self._nit = int(state.nit)
        self._entries: dict[int, Any] = {}
        self._note(state, None)

    def close(self) -> None:
        if self._bar:
            self._bar.close()

    def look(self, state: QNState, history: History | None = None) -> QNState:
        """After one or more evaluations, with any `history` of them. The state may be stopped."""
        self._note(state, history)
        before, self._nit = self._nit, int(state.nit)
        if self._bar:
            self._bar.show(self._nit, state.fun, done=False)
        if self.callback is None or self._nit == before:
            return state
        x, fun, grad = jax.tree.map(_copy, (state.x, state.fun, state.grad))
        with on_jax():
            stop = stops(self.callback, Iterate(x, fun[()], grad, self._nit, int(state.nfev)))
        return replace(state, status=np.int32(Status.STOPPED)) if stop and not state.done else state

    def _note(self, state: QNState, history: History | None) -> None:
        if history:
            rows = np.transpose(history)[: int(state.nit) - self._nit + 1]
            self._entries.update(enumerate(rows, self._nit))
        elif self._length:
            self._entries[int(state.nit)] = loop.entry(state)

    def history(self, dtype: np.dtype) -> History | None:
        if not self._length:
            return None
        rows = np.array([*self._entries.values()], dtype)
        padding = np.broadcast_to(np.array([*rows[-1, :2], 0], dtype), (self._length, 3))
        return History(*np.concatenate([rows, padding])[: self._length].T)


def _copy(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return leaf
    return np.array(jax.random.key_data(cast(jax.Array, leaf)) if is_key(leaf) else leaf)

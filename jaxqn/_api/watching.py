"""The history, the progress bar and the callback of a solve that is driven from the host."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._api.result import as_result
from jaxqn._core.status import Status
from jaxqn._inputs.options import Reporting
from jaxqn._runtime.callback import Iterate, check_callback, stops
from jaxqn._runtime.host_solver import HostSolver
from jaxqn._runtime.progress_bar import ProgressBar
from jaxqn._solver.loop import History
from jaxqn._solver.state import QNState


class Watch:
    """`look` after each evaluation. `named` gives the solver's state the structure of x0."""

    def __init__(
        self,
        reporting: Reporting,
        callback: Callable | None,
        solver: HostSolver,
        named: Callable[[QNState], QNState],
    ) -> None:
        check_callback(callback)
        self._callback, self._solver, self._named = callback, solver, named
        self._bar = ProgressBar() if reporting.progress_bar else None
        self._length, self._nit = reporting.history_length, solver.report.nit
        self._entries = {self._nit: solver.entry()}
        self.is_live = callback is not None or reporting.progress_bar
        self.stopped = False

    def __enter__(self) -> "Watch":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.close()

    def look(self) -> None:
        solver, nit = self._solver, self._solver.report.nit
        if self._length:
            self._entries[nit] = solver.entry()
        if self._bar:
            self._bar.show(nit, solver.entry().fun, done=False)
        if self._callback is not None and nit > self._nit:
            self.stopped = stops(self._callback, self._iterate()) and solver.running
        self._nit = nit

    def last_state(self) -> QNState:
        state = self._solver.state()
        if self.stopped:
            return replace(state, status=jax.device_put(np.int32(Status.STOPPED.value)))
        return state

    def history(self, later: History | None = None) -> History | None:
        """The `later` one, if the solve went on elsewhere, begins with the last entry of this."""
        if not self._length:
            return None
        rows = np.array([*self._entries.values()])
        padding = np.broadcast_to([*rows[-1, :2], 0], (self._length, 3))
        rows = np.r_[rows, padding] if later is None else np.r_[rows[:-1], np.transpose(later)]
        columns = rows[: self._length].T.astype(self._solver.site.dtype)
        return History(*map(jax.device_put, columns))

    def _iterate(self) -> Iterate:
        now, report = as_result(self._named(self._solver.state()), None), self._solver.report
        x, fun, grad = jax.tree.map(_on_host, (now.x, now.fun, now.grad))
        return Iterate(x, fun[()], grad, report.nit, report.nfev)


def _on_host(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array):
        return leaf
    is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.array(jax.random.key_data(leaf) if is_key else leaf)

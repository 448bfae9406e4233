"""A compiled loop outside jit, run a slice at a time, since nothing can interrupt a program."""

import contextlib
import time
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxqn._core.status import Status
from jaxqn._inputs.options import Reporting
from jaxqn._inputs.problem import objective_of
from jaxqn._runtime.cache import Examined
from jaxqn._runtime.progress_bar import ProgressBar
from jaxqn._solver import loop
from jaxqn._solver.loop import History
from jaxqn._solver.state import QNState

# Short enough to wait for after Ctrl-C, and long beside the copy of the state that a slice costs.
_SECONDS = 0.3

# Each slice has at most this many times the evaluations of the last, and at most so many in all.
_GROWTH, _MOST = 16, 2**20


def run(function: Examined, state: QNState, reporting: Reporting) -> tuple[QNState, History | None]:
    """As `loop.run`. The lengths of the slices change no bit of the result."""
    advance = function.compile(_advance, (state, np.int32(0)), (reporting,))
    count, pieces = 1.0, []
    with contextlib.closing(ProgressBar()) as bar:
        while True:
            began, first = time.perf_counter(), int(state.nit)
            state, history = advance.run(state, np.int32(count))
            done = int(state.status) != Status.RUNNING.value
            if reporting.progress_bar:
                bar.show(state.nit, state.fun, done=False)
            if history:
                end = None if done else int(state.nit) - first  # the next begins with that entry
                pieces.append(np.array([np.asarray(column)[:end] for column in history]))
            if done:
                break
            count *= min(_SECONDS / (time.perf_counter() - began), _GROWTH)
            count = min(max(count, 1), _MOST)
    if not pieces:
        return state, None
    return state, History(*map(jax.device_put, np.hstack(pieces)[:, : reporting.history_length]))


def _advance(
    fun: Callable, state: QNState, count: Array, reporting: Reporting
) -> tuple[QNState, History | None]:
    objective = objective_of(fun, state)
    return loop.run(state, objective, reporting.history_length, until=state.nfev + count)

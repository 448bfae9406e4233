"""A compiled loop outside jit, run a slice at a time, since nothing can interrupt a program."""

import time
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxqn._api.launch import covariance_of
from jaxqn._api.watch import Watch
from jaxqn._core.status import Status
from jaxqn._implicit.covariance import Errors
from jaxqn._inputs.options import Reporting
from jaxqn._inputs.problem import objective_of
from jaxqn._runtime.cache import Examined
from jaxqn._solver import loop
from jaxqn._solver.loop import History
from jaxqn._solver.state import QNState
from jaxqn._tracing.cpu import for_cpu

# Short enough to wait for after Ctrl-C, and long beside the copy of the state that a slice costs.
_SECONDS = 0.3
# Each slice has at most this many times the evaluations of the last, and at most so many in all.
_GROWTH, _MOST = 16, 2**20


def run(
    function: Examined, state: QNState, reporting: Reporting, watch: Watch
) -> tuple[QNState, Errors | None]:
    """As `loop.run`. The lengths of the slices change no bit of the result."""
    # Compiled first, since it may refuse.
    errors = function.compile(_covariance, (state,), (reporting,)) if reporting.covariance else None
    advance, count = function.compile(_advance, (state, np.int32(0)), (reporting,)), 1.0
    while int(state.status) == Status.RUNNING:
        began = time.perf_counter()
        state = watch.look(*advance.run(state, np.int32(count)))
        count *= min(_SECONDS / (time.perf_counter() - began), _GROWTH)
        count = 1 if watch.callback else min(max(count, 1), _MOST)
    if int(state.status) == Status.STOPPED:  # it has yet to go to its best point
        state = advance.run(state, np.int32(0))[0]
    return state, errors and errors.run(state)


def _advance(
    fun: Callable, state: QNState, count: Array, reporting: Reporting
) -> tuple[QNState, History | None]:
    objective = objective_of(fun, state)
    run = lambda: loop.run(state, objective, reporting.history_length, until=state.nfev + count)
    return for_cpu(run, (state, objective), one_kernel=True)


def _covariance(fun: Callable, state: QNState, reporting: Reporting) -> Errors:
    return covariance_of(state, objective_of(fun, state), reporting)

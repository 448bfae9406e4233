"""An eager batch, cut into chunks for the cores or the devices.

One program serves chunks of every length: it takes buffers of a fixed size, and the number of
their rows that are in use. The batch itself and its results stay on the host.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._core import blas
from jaxqn._core.precision import x64
from jaxqn._runtime import capacity, pool
from jaxqn._runtime.cache import Examined
from jaxqn._runtime.executable import Executable

# Each call fills its buffers, however few rows it uses. These take about 0.1 ms.
_BUFFER_BYTES, _BUFFER_ROWS = 2**20, 4096


class Plan(NamedTuple):
    group: int  # rows that run in lockstep
    row_bytes: int  # of one row and its results
    devices: Sequence[Any]  # empty for the default one
    workers: int | None

    @property
    def buffer_rows(self) -> int:
        rows = min(_BUFFER_ROWS, _BUFFER_BYTES // max(1, self.row_bytes))
        return max(1, rows // self.group) * self.group


def run(
    function: Examined,
    task: Callable,
    batch: Any,
    inputs: tuple,
    plan: Plan,
    collect: Callable[[range, Any], None],
) -> Any:
    """The results of all rows, in order.

    `task(function, rows, count, *inputs)` returns a summary of its first `count` rows, which goes
    to `collect`, and a result for each row.
    """
    leaves, structure = jax.tree.flatten(batch)
    sources, results = [*map(_Rows, leaves)], _Results(count := len(leaves[0]))
    wide, lock = jax.config.jax_enable_x64, threading.Lock()

    def chunk(rows: range) -> tuple[Any, np.int32]:
        buffers = [source.padded(rows, plan.buffer_rows) for source in sources]
        return jax.tree.unflatten(structure, buffers), np.int32(len(rows))

    def work(executable: Executable, rows: range) -> None:
        with x64(wide), jax.transfer_guard("allow"):  # a new thread has JAX's global settings
            summary, outputs = executable.run(*chunk(rows))
            results.store(rows, outputs)
            with lock:
                collect(rows, summary)

    most = min(-(-count // plan.group), plan.workers or count)
    devices = plan.devices[:most] or [None]
    executables = [function.compile(task, chunk(range(0)), inputs, device) for device in devices]
    if executables[0].calls_host and plan.workers is None:  # that code may not be thread-safe
        executables = executables[:1]
    elif len(executables) == 1 and jax.default_backend() == "cpu":
        executables *= min(most, plan.workers or capacity.threads(executables[0].bytes))
    workers = [functools.partial(work, executable) for executable in executables]
    with blas.one_thread():
        pool.share_out(workers, count, plan.group, plan.buffer_rows)
    return results.gathered()


def first_row(batch: Any) -> Any:
    return jax.tree.map(lambda leaf: _Rows(leaf).first(), batch)


class _Rows:
    """An array on the host. A memory map is read only as its rows are needed."""

    def __init__(self, array: Any) -> None:
        self.key_impl = None
        if isinstance(array, jax.Array):
            if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
                array, self.key_impl = jax.random.key_data(array), jax.random.key_impl(array)
            array = np.asarray(array)
        self.array = array

    def typed(self, data: Any) -> Any:
        return data if self.key_impl is None else jax.random.wrap_key_data(data, impl=self.key_impl)

    def first(self) -> Any:
        return self.typed(self._read(range(1), 1).squeeze(0))

    def padded(self, rows: range, length: int) -> Any:
        return self.typed(self._read(rows, length))

    def _read(self, rows: range, length: int) -> np.ndarray:
        part = np.asarray(self.array[rows.start : rows.stop])
        native = part.dtype.newbyteorder("=")
        buffer = np.zeros((length, *part.shape[1:]), jax.dtypes.canonicalize_dtype(native))
        buffer[: len(rows)] = part
        return buffer


class _Results:
    """Arrays with a row for each row of the batch, which the first chunk to end allocates."""

    def __init__(self, count: int) -> None:
        self.count, self.lock = count, threading.Lock()
        self.structure: Any = None
        self.wholes: list[_Rows] = []

    def store(self, rows: range, outputs: Any) -> None:
        leaves, structure = jax.tree.flatten(outputs)
        parts = [*map(_Rows, leaves)]
        with self.lock:
            if self.structure is None:
                self.structure, self.wholes = structure, [*map(self._room_for, leaves)]
        for whole, part in zip(self.wholes, parts, strict=True):
            whole.array[rows.start : rows.stop] = part.array[: len(rows)]

    def _room_for(self, leaf: Any) -> _Rows:
        whole = _Rows(leaf)
        whole.array = np.empty((self.count, *whole.array.shape[1:]), whole.array.dtype)
        return whole

    def gathered(self) -> Any:
        arrays = jax.device_put([whole.array for whole in self.wholes])
        return self.structure.unflatten(map(_Rows.typed, self.wholes, arrays))

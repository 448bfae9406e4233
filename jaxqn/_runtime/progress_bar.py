"""The live progress bar."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxqn._solver.state import QNState


class ProgressBar:
    """One for each compiled program. It opens at a run's first report, and closes at its last.

    With a `total` it counts the solves of a batch, and without, the iterations of one. The batch
    may be padded to a larger number of `lanes`.
    """

    def __init__(self, total: int | None = None, lanes: int = 0) -> None:
        self._total, self._lock = total, threading.Lock()
        self._lanes, self._finished = lanes or total, 0
        self._bar: Any = None

    def follow(self, state: QNState) -> None:
        jax.debug.callback(self.show, state.nit, state.fun, state.done)

    def count(self, finished: QNState) -> None:
        f = finished.unweighted(finished.point.f)
        jax.debug.callback(self.show, len(f), jnp.min(f, where=f == f, initial=jnp.inf), False)

    def show(self, count: Any, f: Any, done: Any) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = _open(self._total)
            bar = self._bar
            bar.set_postfix(f=f"{float(f):.6g}", refresh=False)
            bar.update(min(int(count), self._total - bar.n) if self._total else int(count) - bar.n)
            self._finished += int(count)
            if done or (self._lanes and self._finished >= self._lanes):
                self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._finished = None, 0


@contextlib.contextmanager
def counting(total: int, shown: bool) -> Iterator[Callable]:
    """A bar that the host advances, by a number of solves and with the least f if there is one."""
    if not shown:
        yield lambda *_: None
        return

    def add(count: int, f: float | None = None) -> None:
        if f is not None:
            bar.set_postfix(f=f"{f:.6g}", refresh=False)
        bar.update(count)

    with _open(total) as bar:
        yield add


def _open(total: int | None) -> Any:
    from tqdm.auto import tqdm  # slow to import, and seldom wanted

    return tqdm(desc="jaxqn", total=total, unit="solve" if total else "it")

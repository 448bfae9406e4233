"""One thread for LAPACK. Its own threads spin while they wait, so on busy cores they take ages."""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

# The limit holds for the whole process, so the last caller to leave lifts it.
_lock, _callers, _limits = threading.Lock(), [], contextlib.ExitStack()  # type: ignore[var-annotated]


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For programs that have been compiled. JAX loads SciPy's LAPACK when one first needs it."""
    if "scipy.linalg.cython_lapack" not in sys.modules:
        yield
        return
    with _lock:
        if not _callers:
            _limits.enter_context(_libraries().limit(limits=1))
        _callers.append(None)
    try:
        yield
    finally:
        with _lock:
            _callers.pop()
            if not _callers:
                _limits.close()


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")

"""One thread for LAPACK. Its own threads spin while they wait, so on busy cores they take ages."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

# The limit holds for the whole process, but only the thread that has set it can lift it.
_owner = threading.Lock()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    if not _owner.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _owner.release()


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")

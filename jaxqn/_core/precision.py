"""A precision of our own for a while, whatever JAX's setting."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.experimental

_HOME: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # where older JAX has it


def x64(enabled: bool | None) -> contextlib.AbstractContextManager:
    """None leaves it as it is."""
    return contextlib.nullcontext() if enabled is None else _HOME.enable_x64(enabled)


def float64() -> contextlib.AbstractContextManager:
    return x64(True)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """For matrix products, unless the user has chosen. GPUs and TPUs would keep three digits."""
    config: Any = jax.config
    with jax.default_matmul_precision(config.jax_default_matmul_precision or "highest"):
        yield

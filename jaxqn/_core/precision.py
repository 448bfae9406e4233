"""float64 for the adapters whose originals use it, whatever JAX's setting."""

import contextlib
from typing import Any

import jax
import jax.experimental

_HOME: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # where older JAX has it


def float64() -> contextlib.AbstractContextManager:
    return _HOME.enable_x64(True)

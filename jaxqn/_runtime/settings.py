"""The settings of JAX that hold inside a call."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
Output = TypeVar("Output")


def full_precision() -> contextlib.AbstractContextManager:
    """For matrix products, unless the user has chosen. GPUs and TPUs would keep three digits."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return contextlib.nullcontext() if chosen else jax.default_matmul_precision("highest")


def own_settings(function: Callable[P, Output]) -> Callable[P, Output]:
    """For a call that traces the user's function. Options reach the device as Python numbers."""

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> Output:
        with jax.transfer_guard("allow"), full_precision():
            return function(*args, **keywords)

    return call

"""The settings of JAX that hold inside a call."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jaxqn._core.engine import on_jax
from jaxqn._core.precision import full_precision

P = ParamSpec("P")
Output = TypeVar("Output")


def own_settings(function: Callable[P, Output]) -> Callable[P, Output]:
    """For a call that traces the user's function. Options reach the device as Python numbers."""

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> Output:
        with jax.transfer_guard("allow"), full_precision(), on_jax():
            return function(*args, **keywords)

    return call

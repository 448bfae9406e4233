"""Noticing that a number or an array which the user's function reads has been rebound.

A cached program would go on using the old value, and report success on the wrong problem.
This looks one level deep: at the function's own globals and closure, and an object's attributes.
"""

import contextlib
import types
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


class _Identity:
    """Equal only for one and the same array, which it does not keep alive."""

    def __init__(self, array: Any) -> None:
        self._id, self._array = id(array), weakref.ref(array)

    def __hash__(self) -> int:
        return self._id

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._array() is other._array() is not None


def of_function(fun: Any) -> tuple:
    values = []
    if isinstance(fun, types.FunctionType):
        values = [fun.__globals__.get(name) for name in _names(fun.__code__)]
        for cell in fun.__closure__ or ():
            with contextlib.suppress(ValueError):  # not assigned yet
                values.append(cell.cell_contents)
    return tuple(_mark(value, (int, float, complex, str, np.number)) for value in values)


def of_object(thing: Any) -> tuple:
    # Not integers: an object that counts its calls would never compile just once.
    return tuple(
        _mark(value, (float, np.floating)) for value in getattr(thing, "__dict__", {}).values()
    )


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _mark(value: Any, by_value: tuple[type, ...]) -> Any:
    if isinstance(value, jax.Array | np.ndarray):
        return _Identity(value)
    return repr(value) if isinstance(value, by_value) else None

"""Whether two Python objects in a program, such as callbacks, would do the same thing."""

import dataclasses
import dis
import functools
import numbers
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

# Closures may refer to each other without end. Deeper than this, only identity counts.
_DEPTH = 12

_VALUES = (str, bytes, numbers.Number, type, types.NoneType, types.ModuleType, types.CodeType)


class _Itself(NamedTuple):
    """An object that may change, or be changed, so that no other can stand in for it."""

    identity: int


class Likeness:
    """Equal for the same code over the same values. Those may be rebound, so it looks anew."""

    def __init__(self, thing: Any) -> None:
        self._thing = thing
        self.holds_data = any(isinstance(part, _Itself) for part in _parts(thing))

    def __hash__(self) -> int:
        return hash(type(self._thing))

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Likeness) and (
            self._thing is other._thing or [*_parts(self._thing)] == [*_parts(other._thing)]
        )


def _parts(thing: Any, depth: int = 0, private: bool = False) -> Iterator[Any]:
    """A list or dict counts by its contents only if it is `private` to a library."""
    yield type(thing)
    if isinstance(thing, _VALUES):
        yield thing
        return
    members = _members(thing, private) if depth < _DEPTH else None
    if members is None:
        yield thing if _is_library_value(thing) else _Itself(id(thing))
        return
    if isinstance(thing, types.FunctionType):
        private = _in_library(thing)
    yield len(members)
    for member in members:
        yield from _parts(member, depth + 1, private)


def _members(thing: Any, private: bool) -> list | None:
    if isinstance(thing, types.FunctionType):
        cells = list(thing.__closure__ or ())
        if not _assigns(thing.__code__, set(thing.__code__.co_freevars)):
            cells = [cell if cell == types.CellType() else cell.cell_contents for cell in cells]
        defaults = thing.__defaults__, *(thing.__kwdefaults__ or {}).items()
        return [thing.__code__, id(thing.__globals__), *defaults, *cells]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, *thing.keywords.items()]
    if (isinstance(thing, tuple) and not hasattr(thing, "__dict__")) or (
        private and isinstance(thing, list)
    ):
        return list(thing)
    if private and isinstance(thing, dict):
        return list(thing.items())
    if dataclasses.is_dataclass(thing) and _in_library(type(thing)):
        return [getattr(thing, field.name, None) for field in dataclasses.fields(thing)]
    return None


def _assigns(code: types.CodeType, names: set[str]) -> bool:
    """Whether the code has a `nonlocal` that it writes to."""
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    writes = (i.argval for i in dis.get_instructions(code) if i.opname == "STORE_DEREF")
    return bool(names) and (not names.isdisjoint(writes) or any(_assigns(c, names) for c in inner))


def _in_library(thing: Any) -> bool:
    return str(thing.__module__).split(".")[0] in ("jax", "jaxlib", "numpy", "equinox")


def _is_library_value(thing: Any) -> bool:
    """Such as a shape, a sharding or the structure of a pytree."""
    plain = _in_library(type(thing)) and not isinstance(thing, jax.Array | jax.core.Tracer)
    return plain and type(thing).__hash__ is not None

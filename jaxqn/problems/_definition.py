"""How a test function is written down, and the index patterns that the formulas share."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

Function = Callable[[Array], Array]

# A number fills every coordinate, a tuple repeats, and a function takes i = 1, …, n.
Pattern = float | tuple[float, ...] | Callable[[np.ndarray], Any]


@dataclasses.dataclass(frozen=True)
class Definition:
    name: str
    fun: Function
    start: Pattern
    x_min: Pattern | None = None
    f_min: float | Callable[[int], float] | None = None  # a function takes n
    least_n: int = 1
    most_n: float = np.inf
    unbounded: bool = False
    recalled: bool = False


DEFINITIONS: dict[str, Definition] = {}


def key(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


def define(name: str, start: Pattern, *facts: Any, **more: Any) -> Callable[[Function], Function]:
    def register(fun: Function) -> Function:
        DEFINITIONS[key(name)] = Definition(name, fun, start, *facts, **more)
        return fun

    return register


def point(pattern: Pattern, n: int) -> Array:
    values = pattern(np.arange(1.0, n + 1)) if callable(pattern) else np.resize(pattern, n)
    return jnp.asarray(np.asarray(values, float))


def index(x: Array) -> Array:
    """i = 1, …, n."""
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def blocks(x: Array, size: int) -> Array:
    """The columns of x cut into disjoint blocks. Variables left over are absent from f."""
    return x[: len(x) // size * size].reshape(-1, size).T


def chain(x: Array) -> tuple[Array, Array]:
    """(xᵢ, xᵢ₊₁)."""
    return x[:-1], x[1:]


def neighbours(x: Array) -> tuple[Array, Array]:
    """(xᵢ₋₁, xᵢ₊₁), with zeros beyond the ends."""
    padded = jnp.pad(x, 1)
    return padded[:-2], padded[2:]

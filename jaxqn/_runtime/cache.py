"""`jax.jit` for a function that takes the user's function, so eager calls compile once."""

import dataclasses
import functools
import inspect
import operator
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxqn._core.sharding import within_mesh
from jaxqn._runtime import captures

Output = TypeVar("Output")

# Keyed weakly, so that a closure is freed along with its programs and what it captured.
_PROGRAMS: weakref.WeakKeyDictionary[Callable, tuple[tuple, Callable]] = weakref.WeakKeyDictionary()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A leaf that JAX cannot trace. It is compared by value if hashable, else by identity."""

    leaf: Any = dataclasses.field(compare=False)
    key: tuple

    @classmethod
    def of(cls, leaf: Any) -> "_Static":
        try:
            hash(key := leaf)
        except TypeError:
            key = id(leaf)
        return cls(leaf, (type(leaf), key, captures.of_object(leaf)))


def _hide(leaf: Any) -> Any:
    traceable = isinstance(leaf, (jax.Array, np.ndarray, np.number, int, float, complex))
    return leaf if traceable and not isinstance(leaf, bool) else _Static.of(leaf)


def _reveal(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: leaf.leaf if isinstance(leaf, _Static) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, _Static),
    )


def compiled(task: Callable[..., Output], fun: Callable, args: Any, *inputs: Any) -> Output:
    """`task(lambda x: fun(x, *args), *inputs)` under jit. Numbers in `args` are traced."""
    if not callable(fun):
        raise TypeError(
            f"fun must be callable, as in minimize(fun, x0), but is {type(fun).__name__}."
        )
    args = args if isinstance(args, tuple) else (args,)
    fun, leading = _lasting(fun)
    captured, program = _PROGRAMS.get(fun, (None, None))
    if program is None or captured != captures.of_function(fun):
        program = _program(weakref.proxy(fun))
    output = program(task, jax.tree.map(_hide, (leading, args)), *inputs)
    # Noted after the call, since tracing may itself have changed a counter.
    _PROGRAMS[fun] = captures.of_function(fun), program
    return output


def _lasting(fun: Callable) -> tuple[Callable, tuple]:
    """A function that can key the cache, and the arguments to put before x."""
    if inspect.ismethod(fun):  # a new object at each look-up
        return fun.__func__, (fun.__self__,)
    plain = inspect.isfunction(fun) or isinstance(fun, (functools.partial, jax.stages.Wrapped))
    if plain and jax.tree_util.all_leaves([fun]):
        return fun, ()
    return operator.call, (fun,)  # it may be unhashable, or a pytree that holds arrays


def _program(fun: Callable) -> Callable:
    def solve(task: Callable, hidden: Any, *inputs: Any) -> Any:
        leading, args = _reveal(hidden)
        with within_mesh((hidden, inputs)):
            return task(lambda x: fun(*leading, x, *args), *inputs)

    return jax.jit(solve, static_argnums=0)

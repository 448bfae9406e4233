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

Output = TypeVar("Output")

# Keyed weakly, so that a closure is freed along with its programs and what it captured.
_PROGRAMS: weakref.WeakKeyDictionary[Callable, Callable] = weakref.WeakKeyDictionary()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Static:
    """A leaf that JAX cannot trace. It is compared by value if hashable, else by identity."""

    leaf: Any

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key

    @property
    def _key(self) -> Any:
        try:
            hash(self.leaf)
        except TypeError:
            return id(self.leaf)
        return type(self.leaf), self.leaf


def _hide(leaf: Any) -> Any:
    traceable = isinstance(leaf, (jax.Array, np.ndarray, np.number, int, float, complex))
    return leaf if traceable and not isinstance(leaf, bool) else _Static(leaf)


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
    # A bound method is a new object at each look-up, and a callable object may hold arrays.
    leading: tuple = ()
    if inspect.ismethod(fun):
        fun, leading = fun.__func__, (fun.__self__,)
    elif not (
        inspect.isfunction(fun) or isinstance(fun, (functools.partial, jax.stages.Wrapped))
    ) or not jax.tree_util.all_leaves([fun]):
        fun, leading = operator.call, (fun,)
    if fun not in _PROGRAMS:
        _PROGRAMS[fun] = _program(weakref.proxy(fun))
    return _PROGRAMS[fun](task, jax.tree.map(_hide, (leading, args)), *inputs)


def _program(fun: Callable) -> Callable:
    def solve(task: Callable, hidden: Any, *inputs: Any) -> Any:
        leading, args = _reveal(hidden)
        with within_mesh((hidden, inputs)):
            return task(lambda x: fun(*leading, x, *args), *inputs)

    return jax.jit(solve, static_argnums=0)

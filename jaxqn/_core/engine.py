"""The two engines. Algorithms are written once, against the array namespace `xp`.

That is `jax.numpy`, unless this thread is inside `on_numpy`. Then each operation runs at once, with
nothing to compile, and loops and branches are Python's (`control.py`).

Arrays are shared between states, so never change one in place: write `v = v + w`, not `v += w`.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxqn._core import numpy_like

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable)


class _Engine(threading.local):
    is_numpy = False
    errors: dict | None = None  # how NumPy treated overflow and the like, outside `on_numpy`


engine = _Engine()

if TYPE_CHECKING:
    xp = jnp
else:
    # A thread's own attributes hide those of the class, and are as quick to look up.
    _JAX = {name: staticmethod(value) for name, value in vars(jnp).items() if name[0] != "_"}
    xp = type("Namespace", (threading.local,), _JAX)()


@contextlib.contextmanager
def _using(names: dict, errors: dict) -> Iterator[None]:
    own, state = vars(xp), vars(engine)
    before = own.copy(), state.copy()
    own.clear()
    own.update(names)
    state.update(is_numpy=bool(names), errors=engine.errors or np.geterr())
    try:
        with np.errstate(**errors):
            yield
    finally:
        for now, then in zip((own, state), before, strict=True):
            now.clear()
            now.update(then)


def on_numpy(dtype: DTypeLike) -> contextlib.AbstractContextManager:
    """For a solve in this dtype. As in JAX, NaN and inf are values like any other."""
    return _using(numpy_like.namespace(np.dtype(dtype)), {"all": "ignore"})


def on_jax() -> contextlib.AbstractContextManager:
    """For tracing, and for the user's own code."""
    return _using({}, engine.errors or {}) if engine.is_numpy else contextlib.nullcontext()


def engine_of(array: Any) -> contextlib.AbstractContextManager:
    """The one whose array this is."""
    return (
        on_numpy(array.dtype)
        if isinstance(array, np.ndarray | np.generic)
        else contextlib.nullcontext()
    )


def to_numpy(tree: Tree) -> Tree:
    """With NumPy's scalars, which are far quicker than arrays of no axes. PRNG keys stay JAX's."""
    return jax.tree.map(lambda a: a if numpy_like.is_key(a) else np.asarray(a)[()], tree)


def compiled(function: Function, static: tuple[int, ...] = ()) -> Function:
    """A function that either engine runs under jit, as a long recurrence or a user's own must."""
    jitted = jax.jit(function, static_argnums=static)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not engine.is_numpy:
            return function(*arguments)
        with on_jax():
            return to_numpy(jitted(*arguments))

    return call  # type: ignore[return-value]


class Extensible:
    """A part that users may subclass. They write in `jax.numpy`, so their code is `compiled`."""

    def __init_subclass__(cls) -> None:
        ours = [base for base in cls.__mro__[:-1] if base.__module__.startswith("jaxqn.")]
        for name, function in [*vars(cls).items()] if cls not in ours else ():
            if name[0] != "_" and any(type(vars(b).get(name)) is type(compiled) for b in ours):
                setattr(cls, name, compiled(function, static=(0,)))

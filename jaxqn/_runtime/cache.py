"""Compiled solves, found by what the user's function computes.

Each eager call traces the function. The arrays that it captured become arguments of the solve,
and the rest of its program is the key. So a changed helper is noticed, and a new closure is not.
"""

import contextlib
import contextvars
import dataclasses
import functools
import threading
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxqn._core.sharding import mesh_of, within_mesh
from jaxqn._core.static import Static
from jaxqn._runtime import tracing
from jaxqn._runtime.executable import Executable
from jaxqn._tracing import fingerprint
from jaxqn._tracing.fingerprint import Fingerprint, Holds

Output = TypeVar("Output")

# Each takes a few megabytes.
_MOST_PROGRAMS = 64

# One function that compiles this often for its numbers alone is being called in a loop.
_TOO_OFTEN = 3

_RECOMPILING = (
    "jaxqn compiles this function again and again, because a number that it captures keeps "
    "changing. Pass the number in args, as in minimize(lambda x, c: ..., x0, args=(c,))."
)

_NAN = "To find the cause, call jax.value_and_grad(fun) at the start, or at a result's x."
_SHARD_MAP = "To use jaxqn inside jax.shard_map, give that check_vma=False."

# The function of the call under way. No compiled solve refers to it, so none keeps it alive.
_FUNCTION: contextvars.ContextVar[Callable] = contextvars.ContextVar("function")


class _Recent(dict):
    """A dict that forgets what was used longest ago."""

    lock = threading.RLock()  # re-entrant, since the garbage collector may call `forget`

    def use(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self.lock:
            # The first key stays, since it refers to the very callbacks that were compiled in.
            key, value = self.pop(key, None) or (key, make())
            self[key] = key, value
            if len(self) > _MOST_PROGRAMS:
                self.forget(next(iter(self.copy())))
            return value

    def forget(self, key: Hashable) -> None:
        with self.lock:
            self.pop(key, None)


_PROGRAMS, _NUMBERS_SEEN = _Recent(), _Recent()


def is_staged() -> bool:
    """Whether this code is being traced to run later, as under jit."""
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def _is_debugging() -> bool:
    config: Any = jax.config
    return config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs


def compiled(
    task: Callable[..., Output],
    fun: Callable,
    args: Any,
    argument: jax.tree_util.Partial,
    *inputs: Any,
    order: int = 1,
    calls_host: bool = False,
) -> Output:
    """`task(lambda x: fun(x, *args), *inputs)` under jit. Numbers in `args` are traced.

    `argument()` gives such an x, and the task takes derivatives of `fun` up to `order`.
    """
    staged = is_staged()
    # JAX may read a NumPy array after the call has returned, when the user has refilled it.
    own = (lambda tree: tree) if staged else tracing.with_copies
    call, inputs = tracing.Call.of(fun, args), own(inputs)
    call = call._replace(numbers=own(call.numbers))
    # The user's own jit is the better cache. A solve inside an objective needs this one.
    worthwhile = _FUNCTION.get(None) is not None or not staged

    try:
        with _calling(call.function):
            if worthwhile and (found := call.trace(argument, inputs, order)):
                # Each of these keeps the traced program, and with it the arrays compiled in.
                key = task, found.fingerprint, staged or found.transformed or calls_host
                programs = _PROGRAMS.use(key, functools.partial(_Programs, key, fun))
                with contextlib.suppress(tracing.Changed):
                    return programs.run(task, call.numbers, own(found.constants), *inputs)
            return _program()(task, call.numbers, None, *inputs)
    except FloatingPointError as error:
        call.function(argument(), call.numbers)  # outside the loop, JAX names the operation
        error.add_note(_NAN)
        raise
    except (TypeError, ValueError) as error:
        if jax.sharding.get_abstract_mesh().manual_axes:
            error.add_note(_SHARD_MAP)
        raise


@dataclasses.dataclass(eq=False)
class Examined:
    """A function in a plain eager call, whose tasks can be compiled ahead of time."""

    call: tracing.Call
    owner: Callable  # as the user gave it
    fingerprint: Fingerprint
    outputs: list  # their types
    data: tuple[list, list | None]  # copies of its numbers and constants

    @classmethod
    def of(
        cls, call: tracing.Call, owner: Callable, argument: Callable, inputs: Any, order: int
    ) -> "Examined | None":
        """None if it cannot be traced, under any transformation, on a mesh, and while debugging."""
        if is_staged() or _is_debugging():
            return None
        with _calling(call.function):
            trace = call.trace(argument, inputs, order)
        if trace is None or trace.transformed or mesh_of((call.numbers, trace.constants)):
            return None
        if any(isinstance(constant, jax.Ref) for constant in trace.constants or ()):
            return None
        data = jax.device_put(tracing.with_copies((call.numbers, trace.constants)))
        return cls(call, owner, trace.fingerprint, trace.outputs, data)

    def compile(
        self, task: Callable, example: tuple, inputs: tuple, device: Any = None
    ) -> Executable:
        """`task(function, *example, *inputs)`, as a function of what is like `example`."""
        data, inputs = self.data, jax.device_put(tracing.with_copies(inputs), device)
        if device is not None:
            data, example = jax.device_put((data, example), device)
        # Comparing static parts at each call would take longer than a small model does.
        own, (leaves, structure) = jax.tree.structure(example), jax.tree.flatten(inputs)
        flat = _Flat(task, own, structure)
        found = self._made(Executable.of, flat, *data, jax.tree.leaves(example), leaves)
        return found._replace(run=lambda *given: found.run(*data, jax.tree.leaves(given), leaves))

    def inspect(self, task: Callable, *inputs: Any) -> Any:
        """The value of the `Static` that `task(function, *inputs)` returns. It is only traced."""
        return self._made(_static_output, task, *self.data, *inputs)

    def remembered(self, name: str, find: Callable[[], Output]) -> Output:
        """Something that holds for every function with this program."""
        return self._programs().known.use(name, find)

    def _made(self, make: Callable, task: Callable, *inputs: Any) -> Any:
        with _calling(self.call.function):
            return self._programs().made(make, task, *inputs)

    def _programs(self) -> "_Programs":
        key = Examined, self.fingerprint, False
        return _PROGRAMS.use(key, functools.partial(_Programs, key, self.owner))


@dataclasses.dataclass(frozen=True)
class _Flat:
    """A task that takes only the leaves of its inputs."""

    task: Callable
    example: Any
    inputs: Any

    def __call__(self, function: Callable, own: list, others: list) -> Any:
        return self.task(function, *self.example.unflatten(own), *self.inputs.unflatten(others))


def _static_output(traced: Any) -> Any:
    return traced.out_info.value


@contextlib.contextmanager
def _calling(function: Callable) -> Iterator[None]:
    token = _FUNCTION.set(function)
    try:
        yield
    finally:
        _FUNCTION.reset(token)


class _Programs:
    """Those of one task and function. They are dropped with `fun` if they hold some of its data."""

    def __init__(self, key: tuple[Callable, Fingerprint, bool], fun: Callable) -> None:
        task, found, keeps_trace = key
        _warn_if_frequent(task, found, getattr(fun, "__code__", _program.__code__))
        if found.holds >= (Holds.ARRAYS if keeps_trace else Holds.DATA):
            with contextlib.suppress(TypeError):  # not every object can be watched
                owner = getattr(fun, "__self__", fun)
                self._watch = weakref.ref(owner, lambda _: _PROGRAMS.forget(key))
        # The traced form that jit keeps refers to the user's arrays. As long as anything refers to
        # JAX's float32 copy of a NumPy array, JAX reuses that copy, even if the array has changed.
        self._jitted = None if found.holds and not keeps_trace else _program()
        self.known = _Recent()

    def run(self, task: Callable, *inputs: Any) -> Any:
        if self._jitted:
            return self._jitted(task, *inputs)
        if _is_debugging():  # only jit finds the operation that made a NaN
            return _program()(task, *inputs)
        return self.made(Executable.of, task, *inputs).run(*inputs)

    def made(self, make: Callable, task: Callable, *inputs: Any) -> Any:
        """From the task as it is traced for inputs like these."""
        leaves, structure = jax.tree.flatten(inputs)
        types = ((jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)
        key = task, structure, *types, jax.config.jax_default_device, jax.eval_shape(_settings)
        return self.known.use(key, lambda: make(_program().trace(task, *inputs)))


def _settings() -> Static:
    """A token for JAX's settings: JAX traces this again whenever one that counts has changed."""
    return Static.of(object())


def _warn_if_frequent(task: Callable, found: Fingerprint, code: Any) -> None:
    seen = _NUMBERS_SEEN.use((task, code, hash(found.structure)), set)
    if len(seen) < _TOO_OFTEN:
        seen.add(hash(found.numbers))
        if len(seen) == _TOO_OFTEN:
            warnings.warn_explicit(_RECOMPILING, UserWarning, code.co_filename, code.co_firstlineno)


def _program() -> Any:
    def solve(task: Callable, numbers: list, constants: list | None, *inputs: Any) -> Any:
        with within_mesh((numbers, constants, inputs)):
            return task(tracing.with_data(_FUNCTION.get(), numbers, constants), *inputs)

    solve.__name__ = fingerprint.OWN_PROGRAM
    return jax.jit(solve, static_argnums=0)

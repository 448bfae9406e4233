"""Taking the user's function apart into its program and its data, and putting it together again."""

import contextlib
import inspect
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from jaxqn._core import data, static
from jaxqn._core.sharding import within_mesh
from jaxqn._tracing import fingerprint
from jaxqn._tracing.fingerprint import Fingerprint, Opaque

# A second derivative of a solve takes three of the function.
_ORDER_IF_TRANSFORMED = 3


class Changed(Exception):
    """The function captured other arrays when it was traced again."""


class Trace(NamedTuple):
    fingerprint: Fingerprint
    constants: list | None  # None if they are part of the fingerprint
    transformed: bool  # by an eager vmap or grad
    outputs: list  # their types


class Call(NamedTuple):
    """`fun(x, *args)` as `function(x, numbers)`."""

    function: Callable
    numbers: list

    @classmethod
    def of(cls, fun: Callable, args: Any) -> "Call":
        # A function or the object of a method may be a pytree, whose numbers are data too.
        parts = (fun.__func__, fun.__self__) if inspect.ismethod(fun) else (fun,)
        numbers, structure = jax.tree.flatten(
            static.hide((parts, args if isinstance(args, tuple) else (args,)), static.is_number)
        )

        def function(x: Any, numbers: list) -> Any:
            parts, args = static.reveal(jax.tree.unflatten(structure, numbers))
            return _with_tables(lambda args: operator.call(*parts, x, *args), args)

        return cls(function, [data.as_datum(number, "args") for number in numbers])

    def trace(self, argument: Callable, inputs: Any, order: int) -> Trace | None:
        """None if there is no telling what the function computes.

        `argument(shift)` gives an x, with any `shift` added to each of its variables.
        """
        forms = []

        def program_of(transform: Callable | None) -> Any:
            def run(argument: Callable, numbers: list) -> list:
                def outputs(*shift: Any) -> list:
                    leaves, form = jax.tree.flatten(
                        _hidden(self.function(argument(*shift), numbers))
                    )
                    forms.append(form)
                    return leaves

                return transform(outputs)(0.0) if transform else outputs()

            return jax.make_jaxpr(run)(argument, self.numbers)

        try:
            with within_mesh((self.numbers, inputs)):
                trace = _examine(program_of, (self.numbers, inputs), order)
        except Exception:  # the solve traces the function again, and explains any error
            return None
        found = trace.fingerprint
        return trace._replace(fingerprint=found._replace(structure=(forms[0], found.structure)))


def _with_tables(call: Callable, args: tuple) -> Any:
    """`call(args)`. If that fails on pandas' tables as they are, it gets their values."""
    try:
        return call(args)
    except Exception as error:
        refusals: list[ValueError] = []
        if any(map(data.is_table, jax.tree.leaves(args))):
            for convert in (data.values, data.columns):
                with contextlib.suppress(Exception):
                    return call(_for_jax(jax.tree.map(convert, args), refusals))
        if refusals:
            raise refusals[-1] from error
        raise


def _for_jax(tree: Any, refusals: list[ValueError]) -> Any:
    """What JAX would change is left out, since the function may not use that column."""

    def checked(leaf: np.ndarray) -> Any:
        try:
            return jnp.asarray(data.as_datum(leaf, "args"))
        except ValueError as refusal:
            refusals.append(refusal)
            return object()

    return jax.tree.map(lambda a: checked(a) if isinstance(a, np.ndarray) else a, tree)


def _examine(program_of: Callable, inputs: Any, order: int) -> Trace:
    program = program_of(None)
    leaves = jax.tree.leaves((inputs, program.consts))
    if transformed := any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        order = _ORDER_IF_TRANSFORMED
    try:
        found, constants = fingerprint.of_program(program, order), [*map(_movable, program.consts)]
    except Opaque:
        if transformed:  # nothing tells which derivatives will be taken
            raise
        found, constants = _of_derivatives(program_of, lambda function: function, order), None
    return Trace(found, constants, transformed, program.out_avals)


def _of_derivatives(program_of: Callable, lower: Callable, order: int) -> Fingerprint:
    """The program of the very derivative that will be compiled, with all its constants."""

    def attempt(reverse: bool) -> tuple[Callable, Any]:
        transform = lambda function: fingerprint.derivative(lower(function), reverse)
        return transform, program_of(transform)

    try:
        transform, program = attempt(reverse=True)
    except Exception:  # libraries refuse a mode with errors of every kind
        transform, program = attempt(reverse=False)
    try:
        return fingerprint.of_program(program, order - 1, with_constants=True)
    except Opaque:
        if order <= 1:
            raise
        return _of_derivatives(program_of, transform, order - 1)


def with_data(function: Callable, numbers: list, constants: list | None) -> Callable:
    """x ↦ `function(x, numbers)`, with `constants` in place of the arrays that it captures."""
    if not constants:
        return lambda x: function(x, numbers)

    def substituted(x: Any) -> Any:
        def run(x: Any, numbers: list) -> Any:
            return _hidden(function(static.reveal(x), numbers))

        given = _hidden(x), numbers
        program, shapes = jax.make_jaxpr(run, return_shape=True)(*given)
        if [*map(_form, program.consts)] != [*map(_form, constants)]:
            raise Changed
        jaxpr = program if isinstance(program, Jaxpr) else program.jaxpr  # older JAX wraps it
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(given))
        return static.reveal(jax.tree.unflatten(jax.tree.structure(shapes), outputs))

    return substituted


def with_copies(tree: Any) -> Any:
    on_host = lambda leaf: not isinstance(leaf, jax.Array | jax.Ref) and np.ndim(leaf)
    return jax.tree.map(lambda leaf: np.array(leaf) if on_host(leaf) else leaf, tree)


def _hidden(tree: Any) -> Any:
    return static.hide(tree, static.is_array)


def _form(array: Any) -> tuple:
    return (kind := jax.typeof(array)).shape, kind.dtype


def _movable(array: Any) -> Any:
    """An argument of jit that is tied to one device would tie the whole solve to it."""
    if isinstance(array, jax.core.Tracer) or not isinstance(array, jax.Array):
        return array
    tied = jax.device_count() > 1 and array.committed and len(array.devices()) == 1
    return np.asarray(array) if tied else array

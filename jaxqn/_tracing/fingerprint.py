"""What a traced function computes, as a key. Its constants, the user's data, are left out."""

import enum
import functools
import hashlib
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxqn._core.static import Static

# The name of jaxqn's own compiled programs. The cache shares them, so identity is their key.
OWN_PROGRAM = "jaxqn_solve"

# A copy of this many numbers takes less memory than the program itself.
_SMALL = 100_000


class Holds(enum.IntEnum):
    """What of the user's is compiled into a program."""

    NOTHING = 0
    ARRAYS = 1
    DATA = 2  # large arrays, or Python objects


class Fingerprint(NamedTuple):
    structure: tuple
    numbers: tuple  # those that are compiled in
    holds: Holds


class Opaque(Exception):
    """Part of the function cannot be examined by itself."""


# JAX keeps the programs of jitted functions, which make up most of a typical objective.
_KNOWN: weakref.WeakKeyDictionary[Any, dict[int, Fingerprint]] = weakref.WeakKeyDictionary()


def of_program(program: Any, order: int, with_constants: bool = False) -> Fingerprint:
    """Custom rules are not part of a program, so they are traced, up to derivatives of `order`."""
    reader = _Reader(order)
    reader.program(program, with_constants)
    return Fingerprint(tuple(reader.structure), tuple(reader.numbers), reader.holds)


def derivative(function: Callable, reverse: bool) -> Callable:
    """A function of the same arrays, which applies each rule that the derivative needs."""

    def apply(*values: Any) -> list:
        chosen = [i for i, value in enumerate(values) if _is_inexact(value)]

        def inexact(*varied: Any) -> list:
            changed = dict(zip(chosen, varied, strict=True))
            outputs = function(*(changed.get(i, value) for i, value in enumerate(values)))
            return list(filter(_is_inexact, outputs))

        # Any tangents will do, as long as the program can tell them from the primals.
        varied = [values[i] for i in chosen]
        if reverse:
            outputs, pull = jax.vjp(inexact, *varied)
            return [*outputs, *pull([*map(jnp.negative, outputs)])]
        return jax.tree.leaves(jax.jvp(inexact, varied, [*map(jnp.negative, varied)]))

    return apply


class _Reader:
    def __init__(self, order: int) -> None:
        self.order, self.holds = order, Holds.NOTHING
        self.structure: list = []
        self.numbers: list = []

    def program(self, program: Any, with_constants: bool) -> None:
        jaxpr = program if isinstance(program, Jaxpr) else program.jaxpr
        names = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        self.structure.append((len(jaxpr.constvars), *(v.aval for v in names)))
        for constant in getattr(program, "consts", ()) if with_constants else ():
            self.array(constant)

        def name(atom: Any) -> Any:
            if isinstance(atom, Literal):
                self.array(atom.val)
                return atom.aval
            return names[atom]

        for eqn in jaxpr.eqns:
            self.structure.append((eqn.primitive, eqn.ctx, *map(name, eqn.invars)))
            self.parameters(jaxpr, eqn)
            for v in eqn.outvars:
                names[v] = len(names)
        self.structure.append(tuple(map(name, jaxpr.outvars)))

    def parameters(self, jaxpr: Jaxpr, eqn: Any) -> None:
        if eqn.params.get("name") == OWN_PROGRAM:
            self.structure.append(eqn.params["jaxpr"])
        elif eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            self.value(eqn.params["call_jaxpr"])
            if self.order:
                self.add(of_program(_rule(jaxpr, eqn), self.order - 1, with_constants=True))
        elif eqn.primitive.name == "custom_vmap_call":
            self.value((eqn.params["call"], getattr(eqn.params["rule"], "rule", None)))
        else:
            for pair in eqn.params.items():
                self.value(pair)

    def value(self, value: Any) -> None:
        if value is None or isinstance(value, str | int | np.dtype):
            self.structure.append(value)
        elif isinstance(value, tuple | list):
            self.structure.append(len(value))
            for entry in value:
                self.value(entry)
        elif isinstance(value, Jaxpr | ClosedJaxpr):
            known = _KNOWN.setdefault(value, {})
            if self.order not in known:
                known[self.order] = of_program(value, self.order, with_constants=True)
            self.add(known[self.order])
        else:
            self.structure.append(Static.of(value))
            is_code = callable(value) and not isinstance(value, jax.sharding.Mesh)
            self.holds = Holds.DATA if is_code else self.holds

    def array(self, value: Any) -> None:
        if isinstance(value, jax.core.Tracer | jax.Ref):
            raise Opaque
        if jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        data = np.asarray(value).tobytes()
        self.numbers.append(hashlib.sha256(data).digest() if np.ndim(value) else data)
        if np.ndim(value):
            self.holds = max(self.holds, Holds.DATA if np.size(value) > _SMALL else Holds.ARRAYS)

    def add(self, inner: Fingerprint) -> None:
        self.structure.append(inner.structure)
        self.numbers.append(inner.numbers)
        self.holds = max(self.holds, inner.holds)


def _rule(jaxpr: Jaxpr, eqn: Any) -> Any:
    """The program of the derivative of one operation."""
    if eqn.params["symbolic_zeros"]:  # it may depend on which of the inputs vary
        raise Opaque
    inputs = [*dict.fromkeys(v for v in eqn.invars if not isinstance(v, Literal))]
    alone = jaxpr.replace(constvars=[], invars=inputs, eqns=[eqn], outvars=eqn.outvars)
    function = functools.partial(jax.core.eval_jaxpr, alone, [])
    reverse = eqn.primitive.name == "custom_vjp_call"
    try:
        return jax.make_jaxpr(derivative(function, reverse))(*(v.aval for v in inputs))
    except Exception as error:  # rules refuse with errors of every kind
        raise Opaque from error


def _is_inexact(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)

"""Reading a program that JAX has traced."""

from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

# Operations that only run an inner program once.
CALLS = {"jit", "pjit", "closed_call", "remat2", "checkpoint"}


def is_program(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def needed(program: Any) -> list:
    """The operations on which the outputs depend."""
    jaxpr = getattr(program, "jaxpr", program)  # older JAX wraps it
    wanted, eqns = {id(v) for v in jaxpr.outvars}, []
    for eqn in reversed(jaxpr.eqns):
        if any(id(v) in wanted for v in eqn.outvars):
            wanted.update(map(id, eqn.invars))
            eqns.append(eqn)
    return eqns[::-1]


def within(eqn: Any) -> Iterator[Any]:
    """The operation, and all those of its inner programs."""
    yield eqn
    for inner in filter(is_program, jax.tree.leaves([*eqn.params.values()])):
        for operation in inner.eqns:
            yield from within(operation)

"""A program compiled ahead of time, which any thread can call without tracing it again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr


class Executable(NamedTuple):
    run: Callable
    outputs: Any  # their shapes
    calls_host: bool
    bytes: int  # that one call needs

    @classmethod
    def of(cls, traced: Any) -> "Executable":
        compiled = traced.lower().compile()
        memory = compiled.memory_analysis()
        size = memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0
        return cls(compiled, traced.out_info, calls_host(traced.jaxpr), size)


def calls_host(program: Any) -> bool:
    if not isinstance(program, Jaxpr | ClosedJaxpr):
        return False
    return bool(program.effects) or any(
        "callback" in eqn.params or any(map(calls_host, jax.tree.leaves([*eqn.params.values()])))
        for eqn in program.eqns
    )

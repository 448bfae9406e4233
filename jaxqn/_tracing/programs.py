"""Reading a program that JAX has traced, and changing its operations."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Operations that only run an inner program once.
CALLS = {"jit", "pjit", "closed_call", "remat2", "checkpoint"}

_POLYNOMIAL = {
    *CALLS, "add", "add_any", "sub", "neg", "mul", "square", "integer_pow", "dot_general",
    "conv_general_dilated", "reduce_sum", "cumsum", "abs", "max", "min", "clamp", "select_n",
    "reduce_max", "reduce_min", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "iota",
    "convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "split",
    "stack", "unstack", "concatenate", "pad", "rev", "gather", "dynamic_slice", "custom_jvp_call",
}  # fmt: skip


def is_scaling(factor: Any) -> bool:
    """Whether it is a number in the program, and neither 0 nor infinite."""
    return isinstance(factor, Literal) and bool(np.all(np.isfinite(factor.val) & (factor.val != 0)))


def name(eqn: Any) -> str:
    """A negative power counts as a division, and a division by a number as a product."""
    own = eqn.primitive.name
    if own == "integer_pow" and eqn.params["y"] < 0:
        return "div"
    return "mul" if own == "div" and is_scaling(eqn.invars[1]) else own


def is_program(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def unnamed(jaxpr: Any) -> Any:
    """The `debug_info` for a program with other inputs or outputs."""
    return jaxpr.debug_info._replace(arg_names=None, result_paths=None)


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


def mapped(change: Callable[[Any], Any], program: Any) -> Any:
    """With this change to each operation, in inner programs too."""
    if not isinstance(program, Jaxpr):  # older JAX wraps it
        return program.replace(jaxpr=mapped(change, program.jaxpr))

    def inner(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(inner, value))
        return mapped(change, value) if is_program(value) else value

    eqns = (e.replace(params={k: inner(v) for k, v in e.params.items()}) for e in program.eqns)
    return program.replace(eqns=[*map(change, eqns)])


def may_level_out(program: Any) -> bool:
    """Whether f may have an asymptote. A piecewise polynomial has none: it attains its limits."""
    return any(name(op) not in _POLYNOMIAL for eqn in needed(program) for op in within(eqn))


def reaches(program: Any, inputs: Sequence[bool], stops: set[str]) -> list[bool]:
    """Which outputs depend on these inputs, by way of no operation in `stops`."""
    jaxpr = getattr(program, "jaxpr", program)  # older JAX wraps it
    reached = {id(v) for v, chosen in zip(jaxpr.invars[::-1], inputs[::-1], strict=False) if chosen}
    for eqn in jaxpr.eqns:
        fed = [id(v) in reached for v in eqn.invars]
        outputs = [any(fed) and eqn.primitive.name not in stops] * len(eqn.outvars)
        if any(fed) and eqn.primitive.name in CALLS:
            outputs = reaches(next(filter(is_program, eqn.params.values())), fed, stops)
        reached.update(id(v) for v, hit in zip(eqn.outvars, outputs, strict=True) if hit)
    return [id(v) in reached for v in jaxpr.outvars]


def alone(jaxpr: Any, eqn: Any, used: list, values: list) -> list:
    """The outputs of one operation, from the values of the variables that it has `used`."""
    one = type(jaxpr)([], used, eqn.outvars, [eqn], eqn.effects, unnamed(jaxpr))
    return jax.core.eval_jaxpr(one, [], *values)

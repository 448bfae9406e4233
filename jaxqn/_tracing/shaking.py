"""A function with simulated rounding errors, as in stochastic arithmetic."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxqn._core.arbitrary import arbitrary
from jaxqn._tracing.programs import CALLS, alone, is_program, needed

# These keep the relative error of their inputs, so their own rounding adds little to it.
_RELATIVE = {
    "mul", "div", "neg", "abs", "square", "integer_pow", "sqrt", "broadcast_in_dim", "reshape",
    "squeeze", "transpose", "slice", "split", "stack", "unstack", "concatenate", "pad", "rev",
    "gather", "dynamic_slice", "dynamic_update_slice", "scatter", "select_n", "copy",
}  # fmt: skip

# Seeds for this many samples stay distinct.
_STRIDE = 64


def shaken(fun: Callable[[Array], Array], x: Array, t: Array, seed: Array) -> Array:
    """`fun(x)`, with each result that depends on x changed by about t of its own roundings.

    A loop, a branch or a function with its own derivative rule counts as one operation.
    """
    seeds = (seed + _STRIDE * k for k in itertools.count(1))
    return _run(jax.make_jaxpr(fun)(x), [(x, True)], t, seeds)[0][0]


def _run(program: Any, inputs: Sequence[tuple], t: Array, seeds: Iterator[Array]) -> list[tuple]:
    """Each value comes with whether it depends on x."""
    jaxpr = getattr(program, "jaxpr", program)  # older JAX wraps it
    constants = [(constant, False) for constant in getattr(program, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    read = lambda v: (v.val, False) if isinstance(v, Literal) else known[v]
    for eqn in needed(jaxpr):
        if eqn.primitive.name in CALLS:
            inner = next(filter(is_program, eqn.params.values()))
            outputs = _run(inner, [*map(read, eqn.invars)], t, seeds)
        else:
            used = [*dict.fromkeys(v for v in eqn.invars if not isinstance(v, Literal))]
            values = alone(jaxpr, eqn, used, [known[v][0] for v in used])
            moves = any(known[v][1] for v in used)
            if moves and eqn.primitive.name not in _RELATIVE:
                values = [_shake(value, t, next(seeds)) for value in values]
            outputs = [(value, moves) for value in values]
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [*map(read, jaxpr.outvars)]


def _shake(value: Array, t: Array, seed: Array) -> Array:
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    size = jnp.abs(jax.lax.stop_gradient(value))
    size = jnp.where(size < jnp.inf, size * jnp.finfo(size.dtype).eps, 0)
    change = (t.astype(size.dtype) * size * arbitrary(size, seed)).astype(value.dtype)
    return value + (change * (1 + 1j) if jnp.iscomplexobj(value) else change)

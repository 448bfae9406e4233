"""The transposed Jacobian of a function whose first output is a vector, with all its outputs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._tracing import chain_rule

# Reverse mode takes this many rows of J at a time. Each holds a copy of the intermediate values.
_ROWS_AT_ONCE = 32

# Columns this long are made one by one, or each intermediate value would be as large as J.
_LONG = 50_000


def _with_values(evaluate: Callable, x: Array) -> tuple[Array, Any]:
    values = evaluate(x)
    return values[0], values


def by_columns(evaluate: Callable, x: Array, guard: bool) -> tuple[Array, Any]:
    r, push, values = jax.linearize(functools.partial(_with_values, evaluate), x, has_aux=True)
    push, identity = chain_rule.guarded(push, guard), jnp.eye(x.size, dtype=x.dtype)
    if r.size < _LONG:
        return jax.vmap(push)(identity), values
    # A batch of one, since a `custom_vjp` objects to forward mode only when it is batched or run.
    fill = lambda i, J: lax.dynamic_update_slice_in_dim(J, jax.vmap(push)(identity[i][None]), i, 0)
    # Copies of r hold the place, since XLA would allocate zeros long before they are needed.
    return lax.fori_loop(0, x.size, fill, jnp.broadcast_to(r, (x.size, r.size))), values


def by_rows(evaluate: Callable, x: Array, guard: bool) -> tuple[Array, Any]:
    r, pull, values = jax.vjp(functools.partial(_with_values, evaluate), x, has_aux=True)
    pull, index = chain_rule.guarded(pull, guard), jnp.arange(r.size)
    row = lambda i: pull((index == i).astype(r.dtype))[0]
    return lax.map(row, index, batch_size=min(_ROWS_AT_ONCE, r.size)).T.astype(r.dtype), values

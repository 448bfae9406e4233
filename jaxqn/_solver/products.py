"""A Jacobian J that is known only by its products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core import chain_rule
from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.sharding import on_mesh
from jaxqn._hessian import Map


class Modes(NamedTuple):
    """Those in which JAX can differentiate a function."""

    forward: bool
    reverse: bool

    @classmethod
    def of(cls, fun: Map, x: Array) -> "Modes":
        # A `custom_vjp` lets forward mode be traced, and objects only when it is batched or run.
        forward = lambda x: jax.vmap(lambda v: jax.jvp(fun, (x,), (v,)))(x[None])
        return cls(_traces(forward, x), _traces(jax.grad(lambda x: jnp.sum(fun(x))), x))


def _traces(fun: Callable, x: Array) -> bool:
    try:
        jax.eval_shape(fun, x)
    except Exception:  # libraries refuse with errors of every kind
        return False
    return True


def pushing(fun: Map, x: Array, guard: bool) -> Map:
    """v ↦ Jv."""
    return chain_rule.guarded(jax.linearize(fun, x)[1], guard)


def pulling(fun: Map, x: Array, guard: bool) -> Map:
    """u ↦ Jᵀu."""
    pull = chain_rule.guarded(jax.vjp(fun, x)[1], guard)
    return lambda u: pull(u)[0]


def row_norms(A: Map, like: Array, samples: int, seed: Any = 0) -> Array:
    """Roughly, from products with arbitrary vectors: the mean of (Av)ᵢ² is Σⱼ Aᵢⱼ²."""
    return root_mean_square(lambda k: A(arbitrary(like, seed + k)), samples)


def root_mean_square(sample: Callable[[Array], Array], count: int) -> Array:
    """Of so many samples, entry by entry, and without forming a square."""
    sample = jax.jit(sample)  # so that it is traced once
    zeros = jnp.zeros_like(jax.eval_shape(sample, jnp.int32(0)))
    add = lambda k, total: jnp.hypot(total, sample(k))
    first, last, zeros = on_mesh((jnp.int32(0), jnp.int32(count), zeros))
    return lax.fori_loop(first, last, add, zeros) / count**0.5

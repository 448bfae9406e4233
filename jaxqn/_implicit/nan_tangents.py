"""NaN for derivatives that do not exist, without harm to those that do."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._core.engine import Tree


def nan_unless(ok: Array, tangent: Array, total: Array) -> Array:
    """The tangent, or NaN. In reverse mode, NaN only where a cotangent asks for it.

    Multiplying by NaN would let a failed lane that the user has masked out spoil the others.
    `total` is any scalar that is linear in every input tangent; it carries the NaN back.
    """
    if tangent.dtype == jax.dtypes.float0:
        return tangent
    return lax.custom_linear_solve(
        lambda t: t,
        jnp.where(ok, tangent, total.astype(tangent.dtype)),
        solve=lambda _, t: jnp.where(ok, t, jnp.nan),
        transpose_solve=lambda _, t: jnp.where(ok | (t == 0), t, jnp.nan),
    )


def tangent_sum(inputs: list[tuple[Array, Array]], dtype: np.dtype) -> Array:
    """The `total` for these (primal, tangent) pairs.

    It depends on the primals too, or the derivative of its NaN would be taken for 0.
    """
    sums = [[jnp.sum(jnp.real(a)).astype(dtype) for a in pair] for pair in inputs]
    zero = jnp.zeros((), dtype)
    primal, tangent = (sum((pair[k] for pair in sums), zero) for k in (0, 1))
    return _one(primal) * tangent


@jax.custom_jvp
def _one(a: Array) -> Array:
    """1, with derivatives of every order."""
    return jnp.ones_like(a)


_one.defjvps(lambda da, _, a: _one(a) * da)


def detached_unless(ok: Array, tree: Tree) -> Tree:
    """`tree`, with no derivative unless `ok`. A failed lane then spoils no second derivative."""
    return jax.tree.map(lambda a: jnp.where(ok, a, lax.stop_gradient(a)), tree)


def without_derivative(tree: Tree, total: Array) -> Tree:
    """`tree`, with NaN for a derivative wherever `total` is being differentiated."""
    return _undefined(tree, total) if isinstance(total, jax.core.Tracer) else tree


@jax.custom_jvp
def _undefined(tree: Tree, total: Array) -> Tree:
    return tree


@_undefined.defjvp
def _(primals: tuple[Tree, Array], tangents: tuple[Tree, Array]) -> tuple[Tree, Tree]:
    total = jnp.sum(tangents[1])
    return primals[0], jax.tree.map(lambda t: nan_unless(jnp.bool_(False), t, total), tangents[0])

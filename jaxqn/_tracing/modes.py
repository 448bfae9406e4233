"""Derivatives of the objective, by whichever mode JAX has for it.

`odeint`, diffrax's default adjoint and other `custom_vjp` functions have only reverse mode.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._core.layout import Layout, PyTree
from jaxqn._tracing import chain_rule


class Mode(NamedTuple):
    jvp: Callable[[Callable, tuple, tuple], tuple[Any, Any]]  # as `jax.jvp`, and transposable
    hessian: Callable[[Callable, Any], Callable]  # from a gradient and a point, its products


class NoDerivative(TypeError):
    """JAX can differentiate a function in neither mode."""


def traces(fun: Callable, *inputs: Any) -> bool:
    try:
        jax.eval_shape(fun, *inputs)
    except Exception:  # libraries refuse with errors of every kind
        return False
    return True


def forward_derivative(fun: Callable, *primals: Any) -> Any:
    """A `custom_vjp` lets forward mode be traced, and objects only when it is batched or run."""
    lanes = jax.tree.map(lambda a: a[None], primals)
    return jax.vmap(lambda tangents: jax.jvp(fun, primals, tangents))(lanes)


def mode_for(fun: Callable, *primals: Any, guard: bool = False) -> Mode:
    """Forward mode if JAX has it for `fun`, or else reverse mode. `guard` makes 0·inf = 0."""

    if traces(functools.partial(forward_derivative, fun), *primals):
        return Mode(_guarded_jvp if guard else jax.jvp, lambda g, x: jax.linearize(g, x)[1])
    try:
        jax.eval_shape(lambda *primals: _jvp_by_reverse(fun, primals, primals), *primals)
    except Exception as error:
        raise NoDerivative(str(error).strip().split("\n")[0]) from error
    return Mode(_jvp_by_reverse, _hessian_by_reverse)


def deferred(tangents: Callable[[], PyTree]) -> PyTree:
    """`tangents()`, put off until the backward pass, which drops them if only f was asked for.

    With `jax_remat3` JAX cannot transpose a checkpoint, and only jit drops them.
    """
    if getattr(jax.config, "jax_remat3", False):
        return tangents()
    return jax.checkpoint(tangents, prevent_cse=False)()


def _guarded_jvp(fun: Callable, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    output, push = jax.linearize(fun, *primals)
    return output, chain_rule.guarded(push)(*tangents)


def _hessian_by_reverse(gradient: Callable, x: Array) -> Callable:
    pull = jax.vjp(gradient, x)[1]
    return lambda v: pull(v)[0]


def _jvp_by_reverse(fun: Callable, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    """`jax.jvp`, at one reverse pass for each output; but transposed, it is a single pass."""
    output, pull = jax.vjp(fun, *primals)
    leaves, structure = jax.tree.flatten(output)
    smooth = {i: a for i, a in enumerate(leaves) if jnp.issubdtype(a.dtype, jnp.inexact)}
    layout = Layout.of(smooth)

    def filled(parts: dict[int, Array]) -> PyTree:
        nothing = lambda a: np.zeros(a.shape, jax.dtypes.float0)
        return jax.tree.unflatten(
            structure, [parts.get(i, nothing(a)) for i, a in enumerate(leaves)]
        )

    def transposed(c: Array) -> tuple:
        return pull(filled(layout.unflatten_gradient(c)))

    def total(tree: PyTree) -> Array:
        parts = (jnp.sum(jnp.real(a)).astype(layout.dtype) for a in jax.tree.leaves(tree))
        return sum(parts, jnp.zeros((), layout.dtype))

    index = jnp.arange(layout.size)
    row = lambda i: transposed((index == i).astype(layout.dtype))
    inner = lambda row, t: total(jax.tree.map(jnp.multiply, row, t))
    product = lambda t: lax.map(lambda i: inner(row(i), t), index)
    # Older JAX cannot transpose that loop. This form holds J, but runs only in higher derivatives.
    transposable = lambda t: jax.vmap(inner, (0, None))(lax.map(row, index), t)

    # A linear solve is JAX's one way to give a linear map its own transpose. For the Jacobian J,
    # the system is (t, y − Jt) = (tangents, 0). Each part of the right side must be linear.
    never, linear = jnp.bool_(False), total(tangents)
    sides = tangents, jnp.zeros(layout.size, layout.dtype)
    _, y = lax.custom_linear_solve(
        lambda p: (p[0], p[1] - transposable(p[0])),
        jax.tree.map(lambda a: jnp.where(never, linear.astype(a.dtype), a), sides),
        solve=lambda _, p: (p[0], p[1] + product(p[0])),
        transpose_solve=lambda _, c: (jax.tree.map(jnp.add, c[0], transposed(c[1])), c[1]),
    )
    return output, filled(layout.unflatten(y))

"""A method alone, as an optax transformation with no line search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxqn._core import rounding, static
from jaxqn._core.arithmetic import dot, two_norm
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.reduction import sums
from jaxqn._descent.update import (
    has_scale,
    initial_scale,
    must_restart,
    restart_from_identity,
    update_hessian,
)
from jaxqn._inputs import method_choice
from jaxqn._inputs.fixed import split_params
from jaxqn._methods import Memory, Method, Pair


class ScaleByQuasiNewtonState(NamedTuple):
    count: Array  # type: ignore[assignment]
    memory: Memory
    x: Array
    f: Array
    g: Array
    restarting: Array


def scale_by_quasi_newton(
    method: str | Method = "auto", *, fixed: Any = None
) -> optax.GradientTransformationExtraArgs:
    """Multiply the gradient by H, with the sign of `optax.scale_by_lbfgs`.

        >>> optimizer = optax.chain(
        ...     jaxqn.scale_by_quasi_newton("ssbfgs"),
        ...     optax.scale(-1.0),
        ...     optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one"),
        ... )

    `update` needs `params`. Given `value=` too, a method that uses function values has them.
    Without, it takes φ = 0, and so uses the plain y. The first update is the gradient, cut to
    at most unit length. Complex gradients must come conjugated, as everywhere in optax.
    What `fixed` names, as in `minimize`, gets an update of 0.
    """
    return scale_by(method_choice.named(method), fixed, scaled=True)


def scale_by(
    named: Method | None, fixed: Any, scaled: bool
) -> optax.GradientTransformationExtraArgs:
    """Unless `scaled`, steepest descent is by the gradient as it is."""

    def init(params: PyTree) -> ScaleByQuasiNewtonState:
        if not jax.tree.leaves(params):
            # An unused label of `optax.partition`, or `tree_map_params` asking for the structure.
            # That of "auto" depends on the size, so one leaf stands for its memory.
            x, one = jnp.zeros(1), jnp.ones(())
            return first_state(named.start(x, one) if named else 0 * x, x, one)
        variables = split_params(params, fixed)[0]
        layout = Layout.of(variables)
        x, one = layout.flatten(variables), jnp.ones((), layout.dtype)
        return first_state(method_choice.choose(named, layout).start(x, one), x, one)

    def first_state(memory: Memory, x: Array, one: Array) -> ScaleByQuasiNewtonState:
        return ScaleByQuasiNewtonState(
            jnp.int32(0), memory, x, 0 * one, jnp.zeros_like(x), jnp.bool_(True)
        )

    def update(
        updates: PyTree,
        state: ScaleByQuasiNewtonState,
        params: PyTree = None,
        *,
        value: Array | None = None,
        **_: Any,
    ) -> tuple[PyTree, ScaleByQuasiNewtonState]:
        if params is None:
            raise ValueError("scale_by_quasi_newton needs params: update(grads, state, params).")
        if not jax.tree.leaves(params):
            return updates, state._replace(count=optax.safe_increment(state.count))
        variables, held, structure = split_params(params, fixed)
        layout = Layout.of(variables)
        method = method_choice.choose(named, layout)
        x = layout.flatten(variables)
        g = layout.flatten(held.variables(static.hide_like(updates, structure)))
        f = jnp.asarray(0 if value is None else value).astype(x.dtype)
        noise = jnp.full_like(f, jnp.inf) if value is None else rounding.value_noise(f, layout.eps)
        ends = state.x, x, state.g, g
        pair = Pair(*ends, state.f - f, noise, *sums(*Pair.terms(*ends)))

        stepped = state.count > 0
        memory, updated = update_hessian(
            method,
            state.memory,
            pair,
            stepped,
            state.restarting,
            lambda memory: restart_from_identity(method, memory, pair),
        )
        d = method.direction_after(memory, g, updated)
        unscaled = state.restarting & ~has_scale(method, pair, stepped, updated)
        restarting = must_restart(method, pair, unscaled=unscaled, may_ask=True, slope=dot(g, d))

        def steepest_descent() -> Array:
            gamma = initial_scale(pair)
            return -jnp.where(stepped & (gamma > 0), gamma, 1 / jnp.maximum(1, two_norm(g))) * g

        d = lax.cond(restarting, steepest_descent if scaled else lambda: -g, lambda: d)
        count = optax.safe_increment(state.count)
        change = held.pad(layout.unflatten(-d))
        return change, ScaleByQuasiNewtonState(count, memory, x, f, g, restarting)

    return optax.GradientTransformationExtraArgs(init, update)

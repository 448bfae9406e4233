"""Loops and branches, on either engine.

A branch that is not taken costs a lone solve nothing, but lanes in lockstep take all.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqn._core.arithmetic import select
from jaxqn._core.engine import Tree, engine
from jaxqn._core.sharding import on_mesh


def branch(condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    if engine.is_numpy:
        return if_true() if condition else if_false()
    return lax.cond(condition, lambda: on_mesh(if_true()), lambda: on_mesh(if_false()))


def switch(index: Array, *cases: Callable[[], Tree]) -> Tree:
    if engine.is_numpy:
        return cases[index]()
    return lax.switch(index, [lambda case=case: on_mesh(case()) for case in cases])


def cheap_switch(index: Array, *cases: Callable[[], Tree]) -> Tree:
    """For cases that compute only scalars. An accelerator takes all, or it would ask the host."""
    if engine.is_numpy or jax.default_backend() == "cpu":
        return switch(index, *cases)
    chosen = on_mesh(cases[0]())
    for k, case in enumerate(cases[1:], 1):
        chosen = select(index == k, on_mesh(case()), chosen)
    return chosen


def rarely(condition: Array, rare: Callable[[], Tree], usual: Tree) -> Tree:
    """`rare()` if `condition`, and else `usual`. In lockstep it runs only if a lane needs it."""
    if engine.is_numpy:
        return rare() if condition else usual

    def if_needed() -> Tree:
        return select(_in_this_lane(condition), rare(), usual)

    return branch(_in_any_lane(condition), if_needed, lambda: usual)


def while_loop(goes_on: Callable[[Tree], Any], body: Callable[[Tree], Tree], carry: Tree) -> Tree:
    if not engine.is_numpy:
        return lax.while_loop(goes_on, body, on_mesh(carry))
    while goes_on(carry):
        carry = body(carry)
    return carry


def fori_loop(start: Any, stop: Any, body: Callable[[Any, Tree], Tree], carry: Tree) -> Tree:
    if not engine.is_numpy:
        return lax.fori_loop(start, stop, body, on_mesh(carry))
    for k in np.arange(start, stop, dtype=np.int32):
        carry = body(k, carry)
    return carry


def scan(step: Callable[[Tree, Any], tuple[Tree, Any]], carry: Tree, rows: Any) -> tuple[Tree, Any]:
    if not engine.is_numpy:
        return lax.scan(step, on_mesh(carry), on_mesh(rows))
    (leaves, structure), outputs = jax.tree.flatten(rows), []
    for row in zip(*leaves, strict=True):
        carry, output = step(carry, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: np.array(parts), *outputs)


def each(function: Callable, rows: Any) -> Any:
    """The function of one row after another."""
    return scan(lambda _, row: (None, function(row)), None, rows)[1]


def at_once(function: Callable, rows: Any) -> Any:
    """The same, but in lockstep if it is compiled."""
    return each(function, rows) if engine.is_numpy else jax.vmap(function)(rows)


@custom_vmap
def _in_any_lane(condition: Array) -> Array:
    return condition


@_in_any_lane.def_vmap
def _one_for_all(count: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_any_lane(jnp.any(condition)), False


@custom_vmap
def _in_this_lane(condition: Array) -> Array:
    """`condition`, given that it holds in some lane. For a lone solve XLA folds the choice away."""
    return condition | True  # a bare constant would lose the mesh of sharded lanes


@_in_this_lane.def_vmap
def _one_for_each(count: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]

"""Branches. One that is not taken costs a lone solve nothing, but lanes in lockstep take all."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqn._core.arithmetic import Tree, select
from jaxqn._core.sharding import on_mesh


def branch(condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """`lax.cond`, whose branches may return constants on an explicit mesh too."""
    return lax.cond(condition, lambda: on_mesh(if_true()), lambda: on_mesh(if_false()))


def switch(index: Array, *cases: Callable[[], Tree]) -> Tree:
    return lax.switch(index, [lambda case=case: on_mesh(case()) for case in cases])


def rarely(condition: Array, rare: Callable[[], Tree], usual: Tree) -> Tree:
    """`rare()` if `condition`, and else `usual`. In lockstep it runs only if a lane needs it."""

    def if_needed() -> Tree:
        return select(_in_this_lane(condition), rare(), usual)

    return branch(_in_any_lane(condition), if_needed, lambda: usual)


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

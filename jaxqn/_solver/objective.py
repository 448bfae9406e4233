"""The objective as the solver sees it: a traced function of a vector, with explicit constants."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._solver.state import Point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """x ↦ Point. Whatever the function closed over is a leaf, to be batched or differentiated."""

    constants: Sequence[Array]
    program: Callable[[Sequence[Array], Array], Point] = dataclasses.field(
        metadata={"static": True}
    )

    @classmethod
    def trace(cls, evaluate: Callable[[Array], Point], x: Array) -> tuple["Objective", Any]:
        """Run the user's code once. Returns the objective, and the shapes of its `output`."""
        traced, shapes = jax.make_jaxpr(evaluate, return_shape=True)(x)
        structure = jax.tree.structure(shapes)
        jaxpr, constants = traced.jaxpr, list(traced.consts)

        def program(constants: Sequence[Array], x: Array) -> Point:
            return structure.unflatten(jax.core.eval_jaxpr(jaxpr, constants, x))

        return cls(
            [c if isinstance(c, Array) else jnp.asarray(c) for c in constants], program
        ), shapes.output

    def __call__(self, x: Array) -> Point:
        return self.program(self.constants, x)

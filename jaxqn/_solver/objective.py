"""The objective as the solver sees it: a traced function of a vector, with explicit constants."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxpr_as_fun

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
        constants = [jnp.asarray(constant) for constant in traced.consts]
        jaxpr = traced if isinstance(traced, Jaxpr) else traced.jaxpr  # older JAX wraps it
        # A second trace takes the constants as arguments, so that the program holds no tracer.
        flat = jaxpr_as_fun(
            jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, jaxpr))(constants, x)
        )

        def program(constants: Sequence[Array], x: Array) -> Point:
            return jax.tree.unflatten(structure, flat(*constants, x))

        return cls(constants, program), shapes.output

    def __call__(self, x: Array) -> Point:
        return self.program(self.constants, x)

    def varying(
        self, chosen: Sequence[int]
    ) -> tuple[Callable[[Array, list[Array]], Point], list[Array]]:
        """The objective as a function of x and the chosen constants, and their present values."""

        def evaluate(x: Array, values: list[Array]) -> Point:
            changed = dict(zip(chosen, values, strict=True))
            return self.program([changed.get(i, c) for i, c in enumerate(self.constants)], x)

        return evaluate, [self.constants[i] for i in chosen]

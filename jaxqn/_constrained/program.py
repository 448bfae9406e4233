"""An objective with constraints, as traced functions of a vector."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._core import chain_rule
from jaxqn._core.arithmetic import matmul
from jaxqn._core.layout import Layout, PyTree
from jaxqn._core.sharding import replicated
from jaxqn._solver.jacobian import by_rows, forward_or_reverse
from jaxqn._solver.objective import (
    CAPTURED_TRACER,
    Objective,
    Program,
    traced,
    with_explicit_constants,
)
from jaxqn._solver.rows import Rows

# A reverse pass for each row is the cheaper Jacobian if the variables are this many times as many.
_WIDE = 4

_CAPTURED = (
    "A derivative rule in a constraint closes over a traced value. Pass that value to the "
    "jax.custom_jvp or jax.custom_vjp function as an argument."
)

_static = functools.partial(dataclasses.field, metadata={"static": True})


class Evaluation(NamedTuple):
    """A `Point`, with the rows and their Jacobian A."""

    x: Array
    f: Array
    g: Array
    output: Any
    rows: Rows
    A: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constrained(Objective):
    """The constants are those of f, and then those of the rows."""

    unconstrained: Callable[[Sequence[Array]], Objective] = _static()
    rows_program: Program = _static()
    jacobian_program: Program = _static()
    pull_program: Program = _static()  # of (x, λ)
    layout: Layout = _static()  # of the rows, as a list with a pytree for each constraint

    @property
    def plain(self) -> Objective:
        """Without the constraints."""
        return self.unconstrained(self.constants)

    def rows(self, x: Array) -> Rows:
        return self.rows_program(self.constants, x)

    def linearize(self, x: Array) -> Evaluation:
        columns, rows = self.jacobian_program(self.constants, x)
        return Evaluation(*self(x), rows, columns.T)

    def pull(self, x: Array, multipliers: Array) -> Array:
        """Aᵀλ, without the matrix."""
        return self.pull_program(self.constants, (x, multipliers))


def constrained(
    objective: Objective, function: Callable[[PyTree], tuple], layout: Layout, x: Array
) -> Constrained:
    """From the user's tree ↦ (c, lower, upper), which are three pytrees of the same shapes."""
    found: list[Layout] = []

    def evaluate(x: Array) -> Rows:
        trees = function(layout.unflatten(x))
        found.append(Layout.of(trees[0]))
        flat = lambda tree: [replicated(a).astype(x.dtype).ravel() for a in jax.tree.leaves(tree)]
        return Rows(*(jnp.concatenate(flat(tree)) for tree in trees))

    try:
        constants, rows, shapes = with_explicit_constants(evaluate, x, pruned=True)
        guard = chain_rule.may_meet_infinity(jax.make_jaxpr(lambda x: rows(constants, x).c)(x))

        def explicit(derivative: Callable) -> Program:
            return traced(
                lambda c, x: derivative(functools.partial(rows, c), x, guard), constants, x
            )

        jacobian, pull = _derivatives(rows, explicit, guard, constants, x, jnp.zeros_like(shapes.c))
    except CAPTURED_TRACER as error:
        raise TypeError(_CAPTURED) from error

    k, bare = len(objective.constants), dataclasses.replace(objective, constants=())
    of_f = lambda program: lambda constants, x: program(constants[:k], x)
    of_rows = lambda program: lambda constants, x: program(constants[k:], x)
    return Constrained(
        [*objective.constants, *constants],
        of_f(bare.program),
        of_f(bare.value_program),
        objective.guard or guard,
        objective.may_level,
        lambda constants: dataclasses.replace(bare, constants=constants[:k]),
        of_rows(rows),
        of_rows(jacobian),
        of_rows(pull),
        found[0],
    )


def _derivatives(
    rows: Program, explicit: Callable, guard: bool, constants: list, x: Array, like: Array
) -> tuple[Program, Program]:
    """Aᵀ and Aᵀλ, each in the cheaper mode that JAX has for the rows."""

    def pull(constants: Sequence[Array], point: tuple[Array, Array]) -> Array:
        transposed = jax.vjp(lambda x: rows(constants, x).c, point[0])[1]
        return chain_rule.guarded(transposed, guard)(point[1])[0]

    try:
        backward = traced(pull, constants, (x, like))
    except ValueError as error:
        if "while_loop" not in str(error):
            raise
        columns = forward_or_reverse(explicit)[0]
        return columns, lambda constants, at: matmul(columns(constants, at[0])[0], at[1])
    wide = x.size > _WIDE * like.size
    return explicit(by_rows) if wide else forward_or_reverse(explicit)[0], backward

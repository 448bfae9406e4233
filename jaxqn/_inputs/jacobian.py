"""The user's own `jac`, which travels with `fun` as one function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn._core import static
from jaxqn._core.engine import xp
from jaxqn._core.fixed import Held
from jaxqn._core.layout import Layout, PyTree
from jaxqn._inputs.constraints import as_pytree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class WithJacobian:
    """x, args ↦ (what fun returns, what jac returns)."""

    fun: Any
    jac: Any

    def __call__(self, x: PyTree, *args: Any) -> tuple[Any, Any]:
        return self.fun(x, *args), self.jac(x, *args)


def paired(fun: Callable, jac: Callable | None) -> Callable:
    return fun if jac is None else WithJacobian(as_pytree(fun), as_pytree(jac))


def columns(J: Any, r: Layout, x: Layout, fixed: Held) -> Array:
    """Jᵀ in the variables that move, from `jax.jacfwd`'s form or from one matrix."""
    if r.has_complex or x.has_complex:
        raise ValueError("jac needs real variables and residuals. Leave it out.")
    J = J.toarray() if hasattr(J, "toarray") else J
    if isinstance(J, list | tuple) and len(x.leaves) == 1 == len(r.leaves):
        J = xp.asarray(J)
    blocks = [*filter(static.is_number, jax.tree.leaves(J))]
    whole = fixed.merge(x.unflatten(xp.zeros(x.size, x.dtype)))
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(whole)]
    widths, expected = (
        [int(np.prod(s)) for s in shapes],
        [a.shape + s for a in r.leaves for s in shapes],
    )
    if [*map(np.shape, blocks)] == expected:
        sizes = [(int(np.prod(a.shape)), width) for a in r.leaves for width in widths]
        flat = [xp.reshape(block, size) for block, size in zip(blocks, sizes, strict=True)]
        rows = (flat[k : k + len(widths)] for k in range(0, len(flat), len(widths)))
        matrix = xp.concatenate([xp.concatenate(row, axis=1) for row in rows])
    elif [*map(np.shape, blocks)] == [(r.size, sum(widths))]:
        matrix = xp.asarray(blocks[0])
    else:
        raise ValueError(
            f"jac must return what jax.jacfwd(fun) would, or a matrix of shape "
            f"{(r.size, sum(widths))} with a row for each residual and a column for each variable. "
            f"It returned the shapes {jax.tree.map(np.shape, J)!r:.200}."
        )
    parts = fixed.of_moving(xp.split(matrix, np.cumsum(widths)[:-1], axis=1))
    matrix = x.for_each_part(xp.concatenate(parts, axis=1))
    return xp.where(fixed.entries(x), 0, matrix).T.astype(r.dtype)

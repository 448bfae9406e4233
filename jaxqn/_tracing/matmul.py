"""The precision of matrix products on a CPU."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxqn._core.engine import Tree, engine
from jaxqn._tracing import programs

# A product with a matrix of this many entries takes longer than a step of the solver.
_LARGE = 10_000


def quick_on_cpu(compute: Callable[[], Tree], data: Any) -> Tree:
    """`compute()`, in which a CPU has the default precision for products with large `data`.

    That is full precision there too, but asking for it makes a product with a vector eight times
    slower.
    """
    if engine.is_numpy or not any(
        array.ndim > 1 and array.size >= _LARGE for array in jax.tree.leaves(data)
    ):
        return compute()
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    plain = jaxpr_as_fun(programs.mapped(_with_default_precision, program))
    leaves = lax.platform_dependent(cpu=plain, default=jaxpr_as_fun(program))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _with_default_precision(eqn: Any) -> Any:
    highest = eqn.params.get("precision") == (lax.Precision.HIGHEST,) * 2
    return eqn.replace(params=eqn.params | {"precision": None}) if highest else eqn

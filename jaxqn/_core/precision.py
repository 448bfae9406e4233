"""A precision of our own for a while, whatever JAX's setting."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.experimental
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxqn._core import programs

_HOME: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # where older JAX has it

# A product with a matrix of this many entries takes longer than a step of the solver.
_LARGE = 10_000

Output = TypeVar("Output")


def x64(enabled: bool) -> contextlib.AbstractContextManager:
    return _HOME.enable_x64(enabled)


def float64() -> contextlib.AbstractContextManager:
    return x64(True)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """For matrix products, unless the user has chosen. GPUs and TPUs would keep three digits."""
    config: Any = jax.config
    with jax.default_matmul_precision(config.jax_default_matmul_precision or "highest"):
        yield


def quick_on_cpu(compute: Callable[[], Output], data: Any) -> Output:
    """`compute()`, in which a CPU has the default precision for products with large `data`.

    That is full precision there too, but asking for it makes a product with a vector eight times
    slower.
    """
    if not any(array.ndim > 1 and array.size >= _LARGE for array in jax.tree.leaves(data)):
        return compute()
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    plain = jaxpr_as_fun(programs.mapped(_with_default_precision, program))
    leaves = lax.platform_dependent(cpu=plain, default=jaxpr_as_fun(program))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _with_default_precision(eqn: Any) -> Any:
    highest = eqn.params.get("precision") == (lax.Precision.HIGHEST,) * 2
    return eqn.replace(params=eqn.params | {"precision": None}) if highest else eqn

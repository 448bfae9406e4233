"""A program rewritten for a CPU. Other platforms get it as it is, under `jax.export` too.

Products get the default precision. That is full precision there, and asking for the highest makes
a product with a vector ten times slower.

A small solve becomes one kernel, which is several times faster than one for each operation. XLA
makes one of a loop by itself only within a budget of fusions, which a checked solve exceeds. An
attribute asks for it outright. That is experimental, and without it only speed is lost. XLA ignores
it if an operation needs a library, as a sort or a factorisation does.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import xla_metadata
from jax.extend.core import jaxpr_as_fun

from jaxqn._core.engine import Tree, engine
from jaxqn._core.sharding import mesh_of
from jaxqn._tracing import programs

# Older versions make no such kernels.
MAKES_KERNELS = jax.__version_info__ >= (0, 12)

# XLA hands a sum over more elements than this to a library.
MOST_FUSED = 4095

# A kernel has one thread, and beyond this many elements an operation gains from more.
_LARGEST = 2**15

# A product with fewer terms is as quick in any precision.
_FEW_TERMS = 256

_with_attributes = getattr(xla_metadata, "xla_metadata_call", lambda function, **_: function)


def for_cpu(compute: Callable[[], Tree], inputs: Any, one_kernel: bool = False) -> Tree:
    """`compute()`, which reads these `inputs`. Lanes in lockstep must not ask for `one_kernel`."""
    if engine.is_numpy or jax.default_backend() != "cpu":
        return compute()
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    operations = [op for eqn in program.eqns for op in programs.within(eqn)]
    one_kernel &= MAKES_KERNELS and not program.effects and not mesh_of(inputs)
    if one_kernel and all(_at_most(v.aval.size, _LARGEST) for op in operations for v in op.outvars):
        rewritten = jaxpr_as_fun(programs.mapped(_without_library, program))
        own = _with_attributes(rewritten, xla_cpu_small_call="true", inlineable="false")
    elif any(_is_product(op) and not _at_most(_terms(op), _FEW_TERMS) for op in operations):
        own = jaxpr_as_fun(programs.mapped(_with_default_precision, program))
    else:
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(program)())
    leaves = lax.platform_dependent(cpu=own, default=jaxpr_as_fun(program))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _at_most(size: Any, limit: int) -> bool:
    return isinstance(size, int) and size <= limit  # and not symbolic


def _is_product(eqn: Any) -> bool:
    return eqn.primitive.name == "dot_general"


def _terms(product: Any) -> int:
    (summed, _), _ = product.params["dimension_numbers"]
    shape = product.invars[0].aval.shape
    return product.outvars[0].aval.size * math.prod(shape[axis] for axis in summed)


def _with_default_precision(eqn: Any) -> Any:
    highest = eqn.params.get("precision") == (lax.Precision.HIGHEST,) * 2
    return eqn.replace(params=eqn.params | {"precision": None}) if highest else eqn


def _without_library(eqn: Any) -> Any:
    """A product of two small matrices, as a sum. XLA keeps only those with a vector in a kernel."""
    if not _is_product(eqn):
        return _with_default_precision(eqn)
    (a, b), product = (v.aval for v in eqn.invars), eqn.outvars[0].aval
    summed, batched = eqn.params["dimension_numbers"]
    with_vector = _terms(eqn) == max(a.size, b.size) and not batched[0]
    # A product sums narrower floats in more precision, and may have an algorithm of the user's.
    plain = a.dtype == b.dtype == product.dtype and product.dtype.itemsize >= 4
    plain &= isinstance(eqn.params["precision"], tuple | None)
    if with_vector or _terms(eqn) > MOST_FUSED or not plain:
        return _with_default_precision(eqn)

    def arranged(array: Array, side: int) -> Array:
        """With the axes (batch, free, summed)."""
        first, last = [*batched[side]], [*summed[side]]
        free = [axis for axis in range(array.ndim) if axis not in first + last]
        shape = [math.prod(array.shape[axis] for axis in axes) for axes in (first, free, last)]
        return array.transpose(first + free + last).reshape(shape)

    def as_sum(a: Array, b: Array) -> Array:
        terms = arranged(a, 0)[:, :, None] * arranged(b, 1)[:, None]
        return jnp.sum(terms, axis=-1, dtype=product.dtype).reshape(product.shape)

    (call,) = jax.make_jaxpr(jax.jit(as_sum))(a, b).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)

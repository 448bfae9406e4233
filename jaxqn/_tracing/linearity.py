"""Which variables enter the residuals linearly, read from their traced program.

Each value is known by the variables that it depends on: entry by entry while it is only a
rearrangement of x, and as a whole after that. An operation that is not listed counts as nonlinear.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxqn._tracing.programs import CALLS, needed

# Each gives the entries that its outputs hold, from those of its inputs and its settings.
REARRANGING: dict[str, Callable] = {
    "slice": lambda a, start_indices, limit_indices, strides: [
        a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]
    ],
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda a, axis: [*np.moveaxis(a, axis, 0)],
    "transpose": lambda a, permutation: [a.transpose(permutation)],
    "rev": lambda a, dimensions: [np.flip(a, dimensions)],
    "concatenate": lambda *arrays, dimension: [np.concatenate(arrays, dimension)],
}
_RESHAPING = {"reshape", "squeeze", "convert_element_type", "copy", "broadcast_in_dim"}

_INDEXING = {"gather", "dynamic_slice"}
_ENTRYWISE = {"add", "sub", "neg", "mul", "div", "select_n"}
_BILINEAR = {"mul", "dot_general", "conv_general_dilated"}
_LINEAR = {
    *REARRANGING, *_RESHAPING, *_INDEXING, *_ENTRYWISE, "add_any", "reduce_sum", "cumsum", "pad",
    "stack", "tile", "real", "imag", "conj", "complex", "fft", "dynamic_update_slice", "scatter",
    "scatter-add", "optimization_barrier",
}  # fmt: skip

# For each value, one of: an array with the index of the variable in each entry; the set of the
# variables that it depends on; or for a constant, a function that computes it.
Dependence = Any


def linear_variables(program: Any, n: int) -> np.ndarray:
    """A mask of variables in which the program x ↦ r is linear, in all of them together."""
    products: set[tuple[frozenset, frozenset]] = set()
    (used,) = _read(program, [np.arange(n)], products)
    nonlinear = {i for some, others in products for i in some & others}
    # In a product of matrices, solving for one factor while the other is poor makes it too large.
    matrices = [pair for pair in products if all(len(side - nonlinear) > 1 for side in pair)]
    nonlinear.update(*(some | others for some, others in matrices))
    linear, pairs = np.zeros(n, bool), products | {pair[::-1] for pair in products}
    for i in sorted(_variables(used)):
        if i not in nonlinear:  # of two that are multiplied, only the first can count
            linear[i], met = True, {pair for pair in pairs if i in pair[0]}
            nonlinear.update(*(others for _, others in met))
            pairs -= met
    return linear


def _read(program: Any, inputs: list[Dependence], products: set) -> list[Dependence]:
    """Adds to `products` the sets of variables that are multiplied by each other."""
    jaxpr = getattr(program, "jaxpr", program)  # older JAX wraps it
    known = dict(zip(jaxpr.invars[::-1], inputs[::-1], strict=False))
    look_up = lambda v: (lambda: v.val) if isinstance(v, Literal) else known.get(v, frozenset())
    for eqn in needed(jaxpr):
        given = [*map(look_up, eqn.invars)]
        if eqn.primitive.name in CALLS:
            outputs = _read(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], given, products)
        else:
            sets = [*map(_variables, given)]
            every = frozenset().union(*sets)
            if all(factors := _factors(eqn, sets, every)):
                products.add(factors)
            outputs = _entries(eqn, given) or [every] * len(eqn.outvars)
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [*map(look_up, jaxpr.outvars)]


def _factors(eqn: Any, sets: list[frozenset], every: frozenset) -> tuple[frozenset, frozenset]:
    """The two sets of variables that this operation multiplies. A nonlinear one mixes them all."""
    name = eqn.primitive.name
    if name in _BILINEAR:
        return sets[0], sets[1]
    if name in ("div", "triangular_solve"):
        return every, sets[name == "div"]
    rounds = name == "convert_element_type" and eqn.outvars[0].aval.dtype.kind in "iub"
    return every, every if rounds or name not in _LINEAR else frozenset()


def _entries(eqn: Any, given: list[Dependence]) -> list[Dependence] | None:
    """Those of the outputs, if they can be followed."""
    name, shape = eqn.primitive.name, getattr(eqn.outvars[0].aval, "shape", ())
    arrays = [a for a in given if isinstance(a, np.ndarray)]
    if all(map(callable, given)) and not (eqn.primitive.multiple_results or eqn.effects):
        return [functools.partial(_computed, eqn, given)] if name in _LINEAR | {"iota"} else None
    if name in REARRANGING and len(arrays) == len(given):
        return [*map(np.asarray, REARRANGING[name](*arrays, **eqn.params))]
    if len(arrays) != 1 or any(_variables(a) for a in given if a is not arrays[0]):
        return None
    if name in _INDEXING and all(map(callable, given[1:])) and not eqn.params.get("fill_value"):
        entries = _computed(eqn, [lambda: arrays[0].astype(np.int32), *given[1:]])
        return [entries] if np.all(entries >= 0) else None
    same_order = name == "squeeze" or eqn.params.get("dimensions") is None
    if name in _RESHAPING | _ENTRYWISE and same_order and arrays[0].size == np.prod(shape):
        return [arrays[0].reshape(shape)]
    return None


def _computed(eqn: Any, given: list[Callable]) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return np.asarray(eqn.primitive.bind(*(value() for value in given), **eqn.params))


def _variables(dependence: Dependence) -> frozenset:
    if isinstance(dependence, np.ndarray):
        return frozenset(dependence.ravel().tolist())
    return frozenset() if callable(dependence) else dependence

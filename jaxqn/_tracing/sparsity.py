"""The pattern of a Jacobian, read from the program of its product with a vector.

That program holds the custom rules, and only linear operations touch the vector. One that is not
listed here counts as dense. Nothing that is computed from x counts as known, so the pattern holds
at every x.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxpr_as_fun

from jaxqn._tracing.dependence import Dependence, TooDense, in_one_table, union
from jaxqn._tracing.linearity import REARRANGING
from jaxqn._tracing.programs import CALLS, alone, is_program, needed

# A `Dependence`; or a function that computes a constant; or None if it is neither.
Value = Any

_ENTRYWISE = {
    "add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type", "copy",
    "real", "imag", "conj", "complex", "reduce_precision", "name", "jaxqn_times", "jaxqn_over",
}  # fmt: skip
_UNCHANGED = {"optimization_barrier", "device_put"}

# A constant matrix with a smaller share of nonzeros is sparse by design, and not by chance.
_SPARSE = 0.25

# A loop whose state depends on ever more variables for so many passes spreads over all of them.
_MOST_PASSES = 30


def of_jacobian(fun: Callable, x: jax.ShapeDtypeStruct, other: Any = ()) -> Dependence:
    """Of the vector `fun(x, other)`, whatever `other` holds. It may raise `TooDense`."""
    push = lambda v, x, other: jax.jvp(lambda x: fun(x, other), (x,), (v,))[1]
    program = jax.make_jaxpr(push)(x, x, other)
    (found,) = _read(
        program, [Dependence.of_variables(x.size), *[None] * (len(program.in_avals) - 1)]
    )
    none = np.zeros(program.out_avals[0].shape, np.int32)
    return found if _depends(found) else Dependence.of_variables(x.size)._replace(ids=none)


def _read(program: Any, inputs: list[Value]) -> list[Value]:
    jaxpr = getattr(program, "jaxpr", program)  # older JAX wraps it
    constants = [*map(_constant, getattr(program, "consts", ()))]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    look_up = lambda v: _constant(v.val) if isinstance(v, Literal) else known[v]
    for eqn in needed(jaxpr):
        known.update(
            zip(eqn.outvars, _outputs(jaxpr, eqn, [*map(look_up, eqn.invars)]), strict=True)
        )
    return [*map(look_up, jaxpr.outvars)]


def _constant(value: Any) -> Value:
    return None if isinstance(value, jax.core.Tracer) else lambda: value


def _depends(value: Value) -> bool:
    return isinstance(value, Dependence)


def _outputs(jaxpr: Any, eqn: Any, given: list[Value]) -> list[Value]:
    name, count = eqn.primitive.name, len(eqn.outvars)
    if name in CALLS:
        return _read(next(filter(is_program, eqn.params.values())), given)
    if name in _UNCHANGED:
        return given
    if all(map(callable, given)) and not eqn.effects:
        values = functools.cache(lambda: _computed(jaxpr, eqn, given))
        return [lambda k=k: values()[k] for k in range(count)]
    if not any(map(_depends, given)):
        return [None] * count
    if name in _ENTRYWISE:
        return [_of_all(given, _shape(eqn))]
    rule = _numpy_moves if name in _MOVES else _RULES.get(name, _unknown)
    return rule(eqn, given)


def _computed(jaxpr: Any, eqn: Any, given: list[Callable]) -> list:
    values = {v: f() for v, f in zip(eqn.invars, given, strict=True) if not isinstance(v, Literal)}
    with jax.ensure_compile_time_eval():
        return alone(jaxpr, eqn, [*values], [*values.values()])


def _shape(eqn: Any) -> tuple:
    return eqn.outvars[0].aval.shape


def _of_all(given: Any, shape: tuple) -> Value:
    parts = [*filter(_depends, given)]
    return union(parts, shape) if parts else None


def _unknown(eqn: Any, given: list[Value]) -> list[Value]:
    return [_everything(given).spread(v.aval.shape) for v in eqn.outvars]


def _everything(given: list[Value]) -> Dependence:
    wholes = (a.summed(range(a.ids.ndim)) for a in filter(_depends, given))
    return union([whole.moved(lambda ids: ids.reshape(())) for whole in wholes], ())


def _mixing(axes: Callable[..., Any]) -> Callable:
    """The rule of an operation that mixes entries along these axes, and along no others."""

    def rule(eqn: Any, given: list[Value]) -> list[Value]:
        mixed = [axis % len(_shape(eqn)) for axis in axes(**eqn.params)]
        return [_of_all((a.summed(mixed) for a in filter(_depends, given)), _shape(eqn))]

    return rule


def _sum(eqn: Any, given: list[Value]) -> list[Value]:
    return [given[0].summed(axes := eqn.params["axes"]).moved(lambda ids: ids.squeeze(axes))]


def _broadcast(a: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> list:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return [np.broadcast_to(np.expand_dims(a, new), shape)]


_MOVES: dict[str, Callable] = REARRANGING | {
    "broadcast_in_dim": _broadcast,
    "squeeze": lambda a, dimensions: [a.squeeze(dimensions)],
    "reshape": lambda a, new_sizes, dimensions, **_: [
        a.transpose(dimensions or range(a.ndim)).reshape(new_sizes)
    ],
    "stack": lambda *arrays, axis: [np.stack(arrays, axis)],
    "tile": lambda a, reps: [np.tile(a, reps)],
}


def _ids(eqn: Any, given: list[Value]) -> tuple[Any, list[np.ndarray]]:
    """One table of sets, and the first inputs as its rows."""
    parts = in_one_table([*filter(_depends, given)])
    rest, pairs = iter(parts), zip(given, eqn.invars, strict=False)
    ids = [next(rest).ids if _depends(a) else np.zeros(v.aval.shape, np.int32) for a, v in pairs]
    return parts[0].sets, ids


def _numpy_moves(eqn: Any, given: list[Value]) -> list[Value]:
    sets, ids = _ids(eqn, given)
    return [Dependence(sets, np.asarray(a)) for a in _MOVES[eqn.primitive.name](*ids, **eqn.params)]


def _indexing(operands: int) -> Callable:
    """The rule of an operation that moves the entries of so many operands, by any indices."""

    def rule(eqn: Any, given: list[Value]) -> list[Value]:
        arrays, indices = given[:operands], given[operands:]
        settings = eqn.params | ({"fill_value": 0} if "fill_value" in eqn.params else {})
        if not all(map(callable, indices)):
            if operands > 1:
                return _unknown(eqn, given)
            # Any entry along the indexed axes may be the one.
            numbers = settings.get("dimension_numbers")
            axes = numbers.start_index_map if numbers else range(arrays[0].ids.ndim)
            whole = arrays[0].ids.shape
            axes = [axis for axis in axes if settings["slice_sizes"][axis] < whole[axis]]
            arrays = [arrays[0].summed(axes).spread(whole)]
            zeros = (np.zeros(v.aval.shape, v.aval.dtype) for v in eqn.invars[1:])
            indices = [*map(_constant, zeros)]
        (sets, ids), indices = _ids(eqn, arrays), [index() for index in indices]
        with jax.ensure_compile_time_eval():
            return [Dependence(sets, np.asarray(eqn.primitive.bind(*ids, *indices, **settings)))]

    return rule


def _scatter(eqn: Any, given: list[Value]) -> list[Value]:
    """An entry that is overwritten still counts, which does no harm."""
    (operand, indices, updates), shape = given, _shape(eqn)
    if not _depends(updates):
        return [operand]
    if not callable(indices):
        return _unknown(eqn, given)
    windows, inserted, to_operand, *batching = eqn.params["dimension_numbers"]
    lengths, thin = (updates.ids.shape[axis] for axis in windows), inserted + batching[0]
    sizes = tuple(1 if axis in thin else next(lengths) for axis in range(len(shape)))
    numbers = lax.GatherDimensionNumbers(windows, inserted, to_operand, *batching)
    mode = "clip" if eqn.params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    places, indices = np.arange(math.prod(shape), dtype=np.int32).reshape(shape), indices()
    with jax.ensure_compile_time_eval():
        to = np.asarray(lax.gather(places, indices, numbers, sizes, mode=mode, fill_value=-1))
    return [_of_all([operand, updates.collected(to[to >= 0], updates.ids[to >= 0], shape)], shape)]


def _product(eqn: Any, given: list[Value]) -> list[Value]:
    summed, batched = eqn.params["dimension_numbers"]

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        """With the axes (batch, free, summed)."""
        first, last = [*batched[side]], [*summed[side]]
        free = [axis for axis in range(array.ndim) if axis not in first + last]
        shape = [math.prod(array.shape[axis] for axis in axes) for axes in (first, free, last)]
        return array.transpose(first + free + last).reshape(shape)

    side = int(_depends(given[1]))  # it is linear, so the other does not depend
    own, other = given[side].moved(lambda ids: arranged(ids, side)), eqn.invars[1 - side].aval
    matrix = np.asarray(given[1 - side]()) if callable(given[1 - side]) else np.ones(1)
    (batch, rows, _), columns = own.ids.shape, other.size // own.ids[:, 0].size
    if np.count_nonzero(matrix) < _SPARSE * matrix.size:
        b, column, k = np.nonzero(arranged(matrix, 1 - side))
        outputs = (b[:, None] * rows + np.arange(rows)) * columns + column[:, None]
        found = own.collected(outputs.ravel(), own.ids[b, :, k].ravel(), (batch, rows, columns))
    else:
        found = own.summed([2]).spread((batch, rows, columns))
    return [found.moved(lambda ids: (ids.swapaxes(1, 2) if side else ids).reshape(_shape(eqn)))]


def _convolution(eqn: Any, given: list[Value]) -> list[Value]:
    """An output depends on its window in every channel, and on all of the kernel."""
    (image, kernel), p, shape = given, eqn.params, _shape(eqn)
    if _depends(kernel) or p["batch_group_count"] > 1:
        return _unknown(eqn, given)
    of_image, of_kernel, of_output = numbers = p["dimension_numbers"]
    image = image.summed([of_image[1]])
    window = [eqn.invars[1].aval.shape[axis] for axis in of_kernel[2:]]
    if math.prod(window) ** 2 * math.prod(shape) > 10**10 or image.sets.shape[0] > 2**24:
        raise TooDense  # float32 would not hold the ids
    settings = p["window_strides"], p["padding"], p["lhs_dilation"], p["rhs_dilation"], numbers
    with jax.ensure_compile_time_eval():
        ids = image.ids.astype(np.float32)
        patches = lax.conv_general_dilated_patches(
            ids, window, *settings, precision=lax.Precision.HIGHEST
        )
    ids = np.rint(np.asarray(patches)).astype(np.int32)
    return [image._replace(ids=ids).summed([of_output[1]]).spread(shape)]


def _branches(eqn: Any, given: list[Value]) -> list[Value]:
    outputs = zip(*(_read(branch, given[1:]) for branch in eqn.params["branches"]), strict=True)
    return [_of_all(parts, v.aval.shape) for parts, v in zip(outputs, eqn.outvars, strict=True)]


def _settled(body: Callable[[list], list], carry: list[Value], passes: float) -> list[Value]:
    """All that the state of a loop comes to depend on, within so many passes."""
    count = lambda values: sum(value.nonzeros for value in values if value)
    carry = [value if _depends(value) else None for value in carry]
    for _ in range(int(min(passes, _MOST_PASSES))):
        before, pairs = count(carry), zip(carry, body(carry), strict=False)
        carry = [_of_all((a, b), b.ids.shape) if _depends(b) else a for a, b in pairs]
        if count(carry) == before:
            return carry
    if passes > _MOST_PASSES:
        raise TooDense
    return carry


def _while(eqn: Any, given: list[Value]) -> list[Value]:
    own, count = given[eqn.params["cond_nconsts"] :], eqn.params["body_nconsts"]
    body = lambda carry: _read(eqn.params["body_jaxpr"], own[:count] + carry)
    return _settled(body, own[count:], math.inf)


def _scan(eqn: Any, given: list[Value]) -> list[Value]:
    """All passes are read at once, from a state that covers them all."""
    program, length, count = eqn.params["jaxpr"], eqn.params["length"], len(given)
    pairs = zip(eqn.invars, program.in_avals, strict=True)
    axes = [0 if v.aval.ndim > own.ndim else None for v, own in pairs]
    pairs = zip(eqn.outvars, program.out_avals, strict=True)
    carried, end = sum(v.aval.ndim == own.ndim for v, own in pairs), count - axes.count(0)
    at_once = jax.vmap(jaxpr_as_fun(program), axes, axis_size=length)
    every = jax.make_jaxpr(at_once)(*(v.aval for v in eqn.invars))
    outputs = lambda carry: _read(every, given[: end - carried] + carry + given[end:])
    of_any = lambda a: a.summed([0]).moved(lambda ids: ids[0, ...]) if _depends(a) else None
    body = lambda carry: [*map(of_any, outputs(carry)[:carried])]
    carry = _settled(body, given[end - carried : end], length)
    return carry + outputs(carry)[carried:]


def _linear_solve(eqn: Any, given: list[Value]) -> list[Value]:
    lengths = eqn.params["const_lengths"]
    constants = given[lengths.matvec + lengths.vecmat :][: lengths.solve]
    return _read(eqn.params["jaxprs"].solve, constants + given[sum(lengths) :])


_RULES: dict[str, Callable[[Any, list[Value]], list[Value]]] = {
    "reduce_sum": _sum,
    "cumsum": _mixing(lambda axis, **_: [axis]),
    "fft": _mixing(lambda fft_lengths, **_: range(-len(fft_lengths), 0)),
    "triangular_solve": _mixing(lambda **_: [-2, -1]),
    "gather": _indexing(1),
    "dynamic_slice": _indexing(1),
    "dynamic_update_slice": _indexing(2),
    "pad": _indexing(2),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul"), _scatter),
    "dot_general": _product,
    "conv_general_dilated": _convolution,
    "cond": _branches,
    "while": _while,
    "scan": _scan,
    "custom_linear_solve": _linear_solve,
}

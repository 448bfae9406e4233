"""Reading the user's `bounds`, `l1` and `max_step`."""

import contextlib
import numbers
from typing import Any

import jax
import numpy as np

from jaxqn._bounds import L1, Box, FeasibleSet, SplitL1, Unconstrained
from jaxqn._core.engine import xp
from jaxqn._core.fixed import Held
from jaxqn._core.layout import Layout, PyTree, SplitLayout
from jaxqn._inputs.prefix import per_leaf

_FORM = (
    "bounds must be a tuple (lower, upper), each None, a scalar or a pytree like x0. A dict may "
    'leave keys out, as in ({"a": 0}, None). For a vector, make x0 an array, not a '
    "list, and pass (jnp.array(lows), jnp.array(highs)). For SciPy's list of (low, high) pairs, "
    "write inf for None and pass tuple(jnp.array(pairs).T)."
)


def read_bounds(bounds: Any, x0: PyTree) -> tuple[list, list] | None:
    """The lower and the upper bound of each leaf of x0, whose leaves need only a shape."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        bounds = _from_scipy(bounds.lb, x0), _from_scipy(bounds.ub, x0)
    if not isinstance(bounds, tuple) or len(bounds) != 2:
        raise ValueError(_FORM)
    if _could_be_pairs(bounds, x0):
        raise ValueError(f"With two variables, these bounds could be (low, high) pairs. {_FORM}")
    lower, upper = _per_leaf(bounds[0], x0, -np.inf), _per_leaf(bounds[1], x0, np.inf)
    for low, high in zip(lower, upper, strict=True):
        if _is_known(low) and _is_known(high) and not np.all(np.less_equal(low, high)):
            raise ValueError(
                "A lower bound is above its upper bound, or is NaN. Pass bounds=(lower, upper)."
            )
    return lower, upper


def feasible_set(bounds: tuple[list, ...] | None, layout: Layout, x: jax.Array) -> FeasibleSet:
    if bounds is None:
        return Unconstrained()
    if layout.has_complex:
        raise ValueError("bounds need a real x0. Split it into its real and imaginary parts.")
    return Box(*(_as_vector(side, layout, x) for side in bounds))


def read_l1(l1: Any, x0: PyTree) -> list | None:
    """The weight of each leaf of x0."""
    if l1 is None:
        return None
    try:
        weights = per_leaf(l1, x0, 0.0, "l1")
    except ValueError as error:
        raise ValueError(
            f"l1 must be a number or a pytree like x0, but does not match x0 ({error}). "
            "For many penalties, use jax.vmap."
        ) from None
    for weight in weights:
        if _is_known(weight):
            values = np.asarray(weight)
            if values.dtype.kind in "cOSU" or not np.all((values >= 0) & (values < np.inf)):
                raise ValueError(f"l1 must be finite and at least 0, but holds {weight!r:.60}.")
    return weights


def penalised(
    feasible: FeasibleSet, weights: list | None, fixed: Held, layout: Layout, x: jax.Array
) -> FeasibleSet:
    if weights is None:
        return feasible
    if layout.has_complex:
        raise ValueError("l1 needs a real x0. Split it into its real and imaginary parts.")
    moving, offset = _as_vector(fixed.of_moving(weights), layout, x), fixed.l1_norm(weights)
    offset = xp.asarray(offset, x.dtype)
    if not isinstance(layout, SplitLayout):
        return L1(moving, xp.ones_like(x), offset, feasible, xp.zeros_like(x)).whole()
    signs = xp.repeat(xp.array([1, -1], x.dtype), x.size // 2)
    return SplitL1(moving, signs, offset, feasible, xp.zeros_like(x)).whole()


def read_max_step(max_step: Any, x0: PyTree) -> list | None:
    """The cap of each leaf of x0."""
    if max_step is None:
        return None
    try:
        caps = per_leaf(max_step, x0, np.inf, "max_step")
    except ValueError as error:
        raise ValueError(
            f"max_step must be a number or a pytree like x0, but does not match x0 ({error})."
        ) from None
    for cap in caps:
        known = _is_known(cap)
        if known and not (np.asarray(cap).dtype.kind not in "bcOSU" and np.all(np.greater(cap, 0))):
            raise ValueError(
                f"max_step must be positive, but holds {cap!r:.60}. Use None or inf for no cap, "
                "and fixed= to hold a variable still."
            )
    return caps


def step_limit(caps: list | None, layout: Layout, x: jax.Array) -> jax.Array | None:
    """The real and the imaginary part of a variable share its cap, so that its modulus keeps it."""
    if caps is None:
        return None
    parts = [
        cap * (1 + 1j) / 2**0.5 if xp.issubdtype(leaf.dtype, xp.complexfloating) else cap
        for cap, leaf in zip(caps, layout.leaves, strict=True)
    ]
    share = 0.5 if isinstance(layout, SplitLayout) else 1
    return xp.nan_to_num(share * _as_vector(parts, layout, x), nan=xp.inf, posinf=xp.inf)


def _as_vector(per_leaf: list, layout: Layout, x: jax.Array) -> jax.Array:
    leaves = [
        xp.broadcast_to(xp.asarray(value).astype(leaf.dtype), leaf.shape)
        for value, leaf in zip(per_leaf, layout.leaves, strict=True)
    ]
    vector = layout.round(layout.flatten(layout.treedef.unflatten(leaves)))
    return xp.zeros_like(x) + vector  # sharded as x is


def _from_scipy(side: Any, x0: PyTree) -> Any:
    """SciPy gives a scalar an axis, and axes of length 1 that x0 cannot take mean nothing."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(x0)]
    with contextlib.suppress(ValueError):
        if all(np.broadcast_shapes(np.shape(side), shape) == shape for shape in shapes):
            return side
    return np.squeeze(side)


def _is_known(value: Any) -> bool:
    """Whether this process can read it now."""
    return not isinstance(value, jax.core.Tracer) and getattr(value, "is_fully_addressable", True)


def _could_be_pairs(bounds: tuple, x0: PyTree) -> bool:
    leaves = jax.tree.leaves(x0)
    if sum(np.size(leaf) for leaf in leaves) != 2:
        return False
    if not all(isinstance(side, list | tuple) and len(side) == 2 for side in bounds):
        return False
    if hasattr(x0, "_fields") and all(type(side) is type(x0) for side in bounds):
        return False
    plain = all(isinstance(entry, numbers.Real | None) for side in bounds for entry in side)
    return plain or len(leaves) == 1


def _per_leaf(side: Any, x0: PyTree, open_side: float) -> list:
    try:
        return per_leaf(side, x0, open_side, "bounds")
    except ValueError as error:
        raise ValueError(f"bounds do not match x0 ({error}). {_FORM}") from None

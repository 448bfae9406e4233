"""Reading the user's `fixed`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._core.engine import xp
from jaxqn._core.fixed import Fixed, Held, NothingFixed
from jaxqn._core.layout import PyTree
from jaxqn._inputs.prefix import per_leaf
from jaxqn._inputs.variables import as_floats, is_variable, read_variables

_FORM = (
    "It must hold bools, in a pytree like x0 or a prefix of it. A dict may leave keys out, as "
    'in {"a": True}. An array of bools marks single entries of its leaf.'
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mask:
    """The leaves of x0 that are fixed, by their index."""

    entries: dict[int, Any]
    whole: tuple[int, ...] = dataclasses.field(metadata={"static": True})


def _bools(given: Any, x0: PyTree, name: str) -> list:
    try:
        masks = per_leaf(given, x0, False, name)
        if wrong := [mask for mask in masks if jax.dtypes.result_type(mask) != np.bool_]:
            raise ValueError(f"it holds {wrong[0]!r:.40}")
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} does not match x0. {_FORM}\nIn detail: {error}") from None
    return masks


def read_only(only: Any, x: PyTree) -> list[np.ndarray]:
    """`profile`'s, as a mask in the shape of each leaf."""
    masks = _bools(True if only is None else only, x, "only")
    if any(isinstance(mask, jax.core.Tracer) for mask in masks):
        raise TypeError("only cannot be traced. Write it with Python's bools or NumPy's arrays.")
    return [*map(np.broadcast_to, masks, map(np.shape, jax.tree.leaves(x)))]


def read_fixed(fixed: Any, x0: PyTree) -> Mask | None:
    """x0's leaves need only a shape and a dtype."""
    masks = _bools(fixed, x0, "fixed")
    masks = [m if is_variable(a) else True for m, a in zip(masks, jax.tree.leaves(x0), strict=True)]
    entries = {i: m for i, m in enumerate(masks) if np.ndim(m) or isinstance(m, jax.core.Tracer)}
    whole = tuple(i for i, mask in enumerate(masks) if i not in entries and mask)
    if not any(np.size(leaf) for i, leaf in enumerate(jax.tree.leaves(x0)) if i not in whole):
        raise ValueError("fixed holds all of x0 still. Leave at least one variable free.")
    return Mask(entries, whole) if entries or whole else None


def split_params(params: PyTree, fixed: Any) -> tuple[PyTree, Held, Any]:
    """For optax: the variables, the rest, and the structure that `static.hide_like` needs."""
    params = read_variables(params, fixed, "params")
    return *split(params, read_fixed(fixed, params)), jax.tree.structure(params)


def split(x0: PyTree, mask: Mask | None) -> tuple[PyTree, Held]:
    """The variables of x0, as floats, and the rest. A whole fixed leaf keeps its dtype."""
    if mask is None:
        return as_floats(x0), NothingFixed()
    leaves, treedef = jax.tree.flatten(x0)
    leaves = [(jnp.asarray if i in mask.whole else as_floats)(a) for i, a in enumerate(leaves)]
    masks = {i: xp.broadcast_to(entries, leaves[i].shape) for i, entries in mask.entries.items()}
    fixed = Fixed({i: leaves[i] for i in (*mask.whole, *masks)}, masks, treedef)
    return fixed.variables(jax.tree.unflatten(treedef, leaves)), fixed

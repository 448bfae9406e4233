"""Giving each device its own share of the starts, so that none waits for another."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxqn._core.sharding import axes_of, mesh_of, replicated


class Spread(NamedTuple):
    mesh: Any
    axes: tuple[str, ...]

    @property
    def size(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)


def choose_spread(starts: Any, args: Any, devices: Sequence[Any] | None) -> Spread | None:
    leaf = jax.tree.leaves(starts)[0]
    if mesh := mesh_of(leaf):
        return _as_sharded(leaf, mesh)
    if devices is None:
        if _already_placed((starts, args)) or jax.config.jax_default_device is not None:
            return None
        devices = jax.local_devices()[: len(leaf)]
    if isinstance(devices, int) or not len(devices):
        raise ValueError(f"devices must be a list such as jax.devices()[:2], not {devices!r}.")
    return Spread(Mesh(np.array(devices), ("starts",)), ("starts",)) if len(devices) > 1 else None


def _as_sharded(leaf: Array, mesh: Any) -> Spread | None:
    traced = isinstance(leaf, jax.core.Tracer)
    if traced and not mesh.explicit_axes:  # jit hides the sharding over automatic axes
        return Spread(mesh, mesh.axis_names)
    sharding: Any = jax.typeof(leaf).sharding if traced else leaf.sharding
    axes = axes_of(tuple(sharding.spec)[:1])
    return Spread(mesh, axes) if axes else None


def free_for(tree: Any) -> list:
    """The devices over which an eager call may spread `tree`; none if the user has placed it."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    fresh = jax.device_put(0)  # under jit even this is traced
    if any(isinstance(leaf, jax.core.Tracer) for leaf in [fresh, *leaves]):
        return []
    default = fresh.devices()
    if _already_placed([leaf for leaf in leaves if leaf.devices() != default]):
        return []
    chosen = jax.config.jax_default_device is not None or _already_placed(leaves)
    return [*default] if chosen else jax.local_devices()


def _already_placed(tree: Any) -> bool:
    """Whether the user has chosen where things run."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    pinned = any(not isinstance(a, jax.core.Tracer) and a.committed for a in arrays)
    meshed = mesh_of(arrays) is not None or not jax.sharding.get_abstract_mesh().empty
    return pinned or meshed or jax.process_count() > 1


def over_devices(function: Callable, spread: Spread | None, rows: Any) -> Any:
    """`function(rows)`, which returns (a row for each device, a row for each row)."""
    if spread is None:
        return function(rows)
    count, spec = len(jax.tree.leaves(rows)[0]), PartitionSpec(spread.axes)
    if extra := -count % spread.size:
        pad = lambda a: jnp.pad(a, [(0, extra)] + [(0, 0)] * (a.ndim - 1), mode="edge")
        rows = jax.tree.map(pad, rows)
    per_device, per_row = jax.shard_map(
        function, mesh=spread.mesh, in_specs=spec, out_specs=spec, check_vma=False
    )(rows)
    return jax.tree.map(replicated, per_device), jax.tree.map(lambda a: a[:count], per_row)

"""What JAX's types say about sharding. On a mesh with automatic axes, XLA does all the work."""

import contextlib
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxqn._core.engine import engine, xp


def mesh_of(tree: Any) -> AbstractMesh | None:
    """The mesh over which some leaf may be spread. Inside `shard_map` there is none."""
    for leaf in () if engine.is_numpy else jax.tree.leaves(tree):
        mesh = isinstance(leaf, Array) and jax.typeof(leaf).sharding.mesh
        if mesh and mesh.size > 1 and not mesh.manual_axes:
            return mesh
    return None


def explicit_sharding(array: Array) -> NamedSharding | None:
    """The array's sharding, if it is split over an explicit axis."""
    if engine.is_numpy:
        return None
    sharding = jax.typeof(array).sharding
    return sharding if axes_of(sharding.spec) else None


def axes_of(spec: Any) -> tuple[str, ...]:
    return tuple(jax.tree.leaves(tuple(spec)))


def with_spec(sharding: NamedSharding, *spec: Any) -> NamedSharding:
    return NamedSharding(sharding.mesh, PartitionSpec(*spec))


def replicated(array: Array) -> Array:
    sharding = explicit_sharding(array)
    return array if sharding is None else jax.sharding.reshard(array, with_spec(sharding))


def within_mesh(tree: Any) -> contextlib.AbstractContextManager:
    """The context that arrays on explicit axes need, for a user who has not set the mesh."""
    mesh = mesh_of(tree)
    if mesh and mesh.explicit_axes and jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def sharded_like(tree: Any, model: Any, never: Array) -> Any:
    """`tree`, tied to `model` by a choice that is `never` made, so that XLA shards them alike."""
    if not mesh_of(model):
        return tree
    return jax.tree.map(lambda a, b: jnp.where(never, lax.stop_gradient(b), a), tree, model)


def on_mesh(tree: Any) -> Any:
    """`tree`, with its constants put on the explicit mesh in use.

    JAX cannot `vmap` a loop over an explicit axis while any of its inputs is on no mesh.
    """
    if engine.is_numpy or not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(lambda a: jax.sharding.reshard(a, jax.typeof(a).sharding.spec), tree)


def tables() -> ModuleType:
    """What makes index tables. NumPy's need no kernel, but are inputs that lie on no mesh."""
    return xp if jax.sharding.get_abstract_mesh().explicit_axes else np


def stacked(parts: list[Array]) -> Array:
    """JAX cannot stack what `vmap` spreads over an explicit mesh axis with what it does not."""
    if tables() is np:
        return xp.stack(parts)
    index = jnp.arange(len(parts), dtype=np.int32).reshape(-1, *[1] * parts[0].ndim)
    whole = parts[0]
    for k, part in enumerate(parts[1:], 1):
        whole = xp.where(index == k, part, whole)
    return whole

"""What the manual says to do with JAX's own tools."""

import functools

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxqn
from tests.common import bowl, close


@pytest.mark.exhaustive
def test_exporting_the_fields_of_a_result():
    solve = jax.jit(lambda c: ((r := jaxqn.minimize(bowl, jnp.zeros(2), c)).x, r.status))
    loaded = jax.export.deserialize(jax.export.export(solve)(1.0).serialize())
    close(loaded.call(3.0), (np.full(2, 3), 0), 1e-7)


def test_debug_nans_names_the_operation():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        jaxqn.minimize(jnp.log, -1.0)


@pytest.mark.exhaustive
def test_inside_shard_map():
    mesh, spec = Mesh(jax.devices()[:1], ("i",)), PartitionSpec("i")
    solve = lambda c: jaxqn.minimize(bowl, jnp.zeros(3), c).x
    mapped = functools.partial(jax.shard_map, solve, mesh=mesh, in_specs=spec, out_specs=spec)
    with pytest.raises(TypeError, match="give that check_vma=False"):
        jax.jit(mapped())(jnp.arange(3.0))
    close(jax.jit(mapped(check_vma=False))(jnp.arange(3.0)), np.arange(3), 1e-7)


@pytest.mark.exhaustive
def test_an_objective_with_a_while_loop():
    def root(a):
        unsettled = lambda r: jnp.abs(r * r - a) > 1e-14 * a
        return jax.lax.while_loop(unsettled, lambda r: (r + a / r) / 2, a + 1)

    solve = lambda t: jaxqn.minimize(lambda x: (root(x) - t) ** 2, 1.0).x
    close(jax.value_and_grad(solve)(3.0), (9, 6), 1e-6)

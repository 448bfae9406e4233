"""What the manual says to do with JAX's own tools."""

import functools

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxqn
from tests.common import bowl, close, sample


@pytest.mark.exhaustive
def test_exporting_the_fields_of_a_result():
    solve = jax.jit(lambda c: ((r := jaxqn.minimize(bowl, jnp.zeros(2), c)).x, r.status))
    loaded = jax.export.deserialize(jax.export.export(solve)(1.0).serialize())
    close(loaded.call(3.0), (np.full(2, 3), 0), 1e-7)


@pytest.mark.exhaustive
def test_exporting_a_batch_of_any_size():
    solve = jax.jit(jax.vmap(lambda c: jaxqn.minimize(bowl, jnp.zeros(2), c).x[0]))
    exported = jax.export.export(solve)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), float))
    for size in (1, 3):
        close(exported.call(jnp.arange(size, dtype=float)), np.arange(size), 1e-7)


@pytest.mark.parametrize("captures", sample([False, True], True))
def test_debug_nans_names_the_operation(captures):
    data = jnp.arange(5.0)
    fun = jax.jit(lambda x: jnp.sum(jnp.log(data * x))) if captures else jnp.log
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        jaxqn.minimize(fun, -1.0)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("entry", ["minimize", "step", "multistart"])
def test_eager_calls_under_a_transfer_guard(entry):
    x0, starts, centre = jnp.zeros(2), jnp.zeros((3, 2)), jnp.ones(2)
    solve = {
        "minimize": lambda: jaxqn.minimize(bowl, x0, centre, bounds=(-1, 3), history=3).fun,
        "step": lambda: jaxqn.step(bowl, jaxqn.init(bowl, centre, centre), centre).fun,
        "multistart": lambda: jaxqn.multistart(bowl, starts, centre).best.fun,
    }[entry]
    with jax.transfer_guard("disallow"):
        found = solve()
    assert found < 1e-12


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

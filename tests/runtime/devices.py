"""Checks that need their own process, because they set JAX's devices. See test_devices.py."""

import contextlib
import io
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqn
from tests.common import close


def separable(x, centre):
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(centre), strict=True)
    return sum(jnp.sum((1 + c) * (a - c) ** 2 + (a - c) ** 4) for a, c in pairs)


def ramp(*shape):
    return np.linspace(0, 1, np.prod(shape)).reshape(shape)


def placer(mesh):
    def place(array, *spec):
        sharding = NamedSharding(mesh, PartitionSpec(*spec))
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    return place


def check_sharded_variables(centre, method, **options):
    x0 = jax.tree.map(jnp.zeros_like, centre)
    solve = jax.jit(lambda x0, c: jaxqn.minimize(separable, x0, (c,), method=method, **options))
    program = solve.lower(x0, centre).compile()
    result = program(x0, centre)
    assert result.success
    for x, c in zip(jax.tree.leaves(result.x), jax.tree.leaves(centre), strict=True):
        assert x.sharding.is_equivalent_to(c.sharding, c.ndim)
        close(*([shard.data for shard in a.addressable_shards] for a in (x, c)), 1e-7)
    if isinstance(centre, jax.Array):
        assert not re.search("all-gather|all-to-all", program.as_text())
    if method == "lbfgs":
        history = result.state.memory.S
        assert history.addressable_shards[0].data.size * jax.device_count() == history.size


def on_a_mesh(kind):
    jax.config.update("jax_num_cpu_devices", 4)
    if kind == "Auto":  # with no mesh, multistart spreads by itself, unevenly too
        found = jaxqn.multistart(separable, ramp(7, 3), ramp(3))
        close(found.runs.x, np.tile(ramp(3), (7, 1)), 1e-7)
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType[kind],))
    place = placer(mesh)
    with jax.set_mesh(mesh):
        check_sharded_variables(place(ramp(400), "d"), "lbfgs", bounds=(0, None))
        check_sharded_variables(place(ramp(5, 8), None, "d"), "mmsr1")
        check_sharded_variables(place(ramp(8, 40), "d"), "auto")
        check_sharded_variables(
            {"a": place(ramp(8), "d"), "b": place(ramp(3, 4), None, "d")}, "bfgs"
        )

        A = np.random.default_rng(0).normal(size=(40, 3))
        fit = jaxqn.minimize(lambda x, A: jnp.sum((A @ x - 1) ** 2), np.zeros(3), place(A, "d"))
        close(fit.x, np.linalg.lstsq(A, np.ones(40))[0], 1e-7)

        linear = lambda x, A: A @ x - 1
        fit = jaxqn.least_squares(linear, np.zeros(3), place(A, "d"), covariance="absolute")
        close((fit.x, fit.covariance), (np.linalg.pinv(A).sum(1), np.linalg.inv(A.T @ A)), 1e-7)
        each = jax.vmap(lambda A: jaxqn.least_squares(linear, np.zeros(3), A).x)
        parts = A.reshape(4, 10, 3)
        close(jax.jit(each)(place(parts, "d")), np.linalg.pinv(parts).sum(2), 1e-7)

        centre = place(ramp(400), "d")
        total = lambda c: jaxqn.minimize(separable, 0 * centre, c, method="mmsr1").x.sum()
        close(jax.jit(jax.grad(total))(centre), np.ones(400), 1e-7)

        starts = place(ramp(8, 3), "d")
        found = jaxqn.multistart(separable, starts, ramp(3))
        mapped = jax.jit(jax.vmap(lambda x0: jaxqn.minimize(separable, x0, ramp(3)).x))(starts)
        close(found.best.x, ramp(3), 1e-7)
        large = jax.vmap(lambda x0: jaxqn.minimize(separable, x0, ramp(200)).x)
        jax.jit(large).lower(place(ramp(8, 200), "d"))
        for x in (found.runs.x, mapped):
            assert x.sharding.is_equivalent_to(starts.sharding, 2)
            close(x, np.tile(ramp(3), (8, 1)), 1e-7)


def in_a_cluster(port, process):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        int(process),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    place = placer(jax.make_mesh((2,), ("d",), axis_types=(AxisType.Auto,)))
    check_sharded_variables(place(ramp(400), "d"), "lbfgs")
    close(
        jaxqn.multistart(separable, place(ramp(8, 3), "d"), ramp(3)).best.x.addressable_data(0),
        ramp(3),
        1e-7,
    )
    jax.distributed.shutdown()


def everyday():
    jax.config.update("jax_num_cpu_devices", 2)
    centre = jax.device_put(ramp(3), jax.devices()[1])
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        found = jaxqn.multistart(lambda x: separable(x, centre), ramp(5, 3), progress=True)
        close(found.best.x, ramp(3), 1e-7)
        jax.effects_barrier()
    assert shown.getvalue().count("0/5 [00:00<?, ?solve/s]") == 1
    assert "5/5" in shown.getvalue().split("\r")[-1]

    rows, offset = ramp(5000, 3), jnp.ones(3)
    solve = lambda c: jaxqn.minimize(separable, jnp.zeros(3), c + offset).x
    close(jaxqn.map(solve, rows), rows + 1, 1e-7)
    with jax.default_device(jax.devices()[1]):
        found = jaxqn.map(solve, rows[:5])
    assert found.devices() == {jax.devices()[1]}
    close(found, rows[:5] + 1, 1e-7)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])

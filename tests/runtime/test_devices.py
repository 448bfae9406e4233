"""Several devices, several processes, accelerators, and memory."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp
import pytest

import jaxqn
from tests.common import bowl, sample


def run_together(*argument_lists):
    command, root = [sys.executable, "-m", "tests.runtime.devices"], Path(__file__).parents[2]
    processes = [subprocess.Popen([*command, *more], cwd=root) for more in argument_lists]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("axes", sample(["Auto", "Explicit"], "Auto"))
@pytest.mark.exhaustive
def test_sharded_variables_data_and_starts(axes):
    run_together(["on_a_mesh", axes])


@pytest.mark.exhaustive
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_together(["in_a_cluster", port, "0"], ["in_a_cluster", port, "1"])


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("method", ["auto", "ssbroyden", "lbfgs", "mmsr1"])
def test_solves_lower_for_accelerators_with_full_precision(method, platform):
    solve = jax.jit(lambda x: jaxqn.minimize(bowl, x, 1.0, method=method, bounds=(0, 2)).x)
    text = jax.export.export(solve, platforms=[platform])(jnp.zeros(40, jnp.float32)).mlir_module()
    assert "stablehlo.custom_call" not in text  # so no host callback
    products = re.findall("stablehlo.dot_general.*", text)
    assert products and all("HIGHEST, HIGHEST" in product for product in products)


# L-BFGS may take 2m + 10. "auto" holds one more for its scaling, and its history in float32.
@pytest.mark.parametrize(("method", "vectors"), [("mmsr1", 8), ("lbfgs", 30), ("auto", 23)])
def test_memory_in_vectors_besides_the_objectives(method, vectors):
    x0, fun = jax.ShapeDtypeStruct((10**6,), float), lambda x: jnp.sum(jnp.cosh(x - 1))
    solve = lambda x: jaxqn.minimize(fun, x, method=method).x
    whole, own = (
        jax.jit(f).lower(x0).compile().memory_analysis() for f in (solve, jax.value_and_grad(fun))
    )
    used = whole.temp_size_in_bytes + whole.output_size_in_bytes - own.temp_size_in_bytes
    # The check holds three more. Before JAX 0.12, XLA also stores four of its intermediates.
    check = 3 if jax.__version_info__ >= (0, 12) else 7
    assert round(used / whole.argument_size_in_bytes, 2) <= vectors + check


@pytest.mark.exhaustive
def test_progress_captured_arrays_and_map_on_several_devices():
    run_together(["everyday"])

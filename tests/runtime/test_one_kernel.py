"""A small solve is several times slower if any operation keeps XLA from making it one kernel."""

import jax
import jax.numpy as jnp
import pytest

import jaxqn

pytestmark = pytest.mark.skipif(
    jax.__version_info__ < (0, 12) or jax.default_backend() != "cpu",
    reason="only newer versions of XLA make such kernels, and only for a CPU",
)


def is_one_kernel(solve, x0):
    program = jax.jit(lambda x: solve(x).x).lower(x0).compile().as_text()
    main = program[program.index("\nENTRY") :]
    return "xla_cpu_small_call" in main and " while(" not in main


@pytest.mark.parametrize(("n", "check"), [(16, True), (20, True), (70, True), (70, False)])
def test_minimize(n, check, request):
    if jax.__version_info__ >= (0, 12, 2) and check and n > 16:
        request.applymarker(pytest.mark.xfail(reason="XLA splits a checked solve of this size"))
    solve = lambda x: jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x)), x, check=check)
    assert is_one_kernel(solve, jnp.ones(n))


def test_least_squares():
    t = jnp.linspace(0, 5, 32)
    residuals = lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - 1 / (1 + t)
    assert is_one_kernel(lambda x: jaxqn.least_squares(residuals, x), jnp.arange(1.0, 5))

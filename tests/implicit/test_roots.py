"""Derivatives of roots, against the implicit function theorem in NumPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.common import close, sample
from tests.equations.test_roots import layer

WAYS = {"direct": jaxqn.Implicit(direct=True), "matrix-free": jaxqn.Implicit(direct=False)}


@pytest.mark.one_quick_case
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize("way", [*WAYS][::-1])
def test_an_equilibrium_layer(way, mode, dtype):
    rng, n = np.random.default_rng(0), 40
    W, b = (jnp.asarray(a, dtype) for a in (rng.normal(size=(n, n)) / n**0.5, rng.normal(size=n)))
    solve = lambda b: (jaxqn.fixed_point(layer, 0 * b, (W, b), implicit=WAYS[way]).x,) * 2
    actual, z = mode(solve, has_aux=True)(b)
    slopes = np.diag(1 - np.float64(z) ** 2)
    close(actual, np.linalg.solve(np.eye(n) - slopes @ W, slopes), 200 * np.finfo(dtype).eps)


def test_small_variables_beside_large_ones(dtype):
    rates = jnp.linspace(0.99, 0.1, 500, dtype=dtype)
    sizes = jnp.ones_like(rates).at[250:].set(1 / np.finfo(dtype).eps)
    solve = lambda p: jaxqn.fixed_point(lambda x: rates * x + sizes * p, 0 * rates).x
    slopes = jax.jacfwd(solve)(1.0)
    close(slopes * (1 - rates) / sizes, 1, np.finfo(dtype).eps ** 0.5)


def test_second_derivatives():
    cube_root = lambda a: jaxqn.root(lambda x: x**3 - a, 1.0).x
    close(jax.hessian(cube_root)(8.0), -2 / 9 * 8 ** (-5 / 3), 1e-13)


@pytest.mark.parametrize("way", sample([*WAYS], "direct"))
def test_nan_at_a_double_root_and_after_a_failure(way):
    square_root = lambda a: jaxqn.root(lambda x: x**2 - a, 1.0, implicit=WAYS[way]).x
    slopes = jax.vmap(jax.grad(square_root))(jnp.array([4.0, 1e-6, 0.0, -1.0]))
    close(slopes, np.array([0.25, 500, np.nan, np.nan]), 1e-12)


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, u: (3 * x**2 * u,))


def looped_cube(x):
    return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, 1 + 0 * x))[1]


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["newton", "krylov"])
@pytest.mark.parametrize(("fun", "mode"), [(cube, jax.jacrev), (looped_cube, jax.jacfwd)])
def test_a_function_with_one_mode(fun, mode, method):
    solve = lambda a: jaxqn.root(lambda x: fun(x) - a, jnp.ones(2), method=method).x
    close(mode(solve)(jnp.array([8.0, 27.0])), np.diag([1 / 12, 1 / 27]), 1e-10)

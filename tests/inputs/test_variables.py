"""Starts of any structure and dtype."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.common import bowl, close, optax_loop


def distance(tree):
    leaves = jax.tree.leaves(tree)
    return sum(jnp.sum(jnp.abs(leaf - 1.5).astype(jnp.result_type(float)) ** 2) for leaf in leaves)


@pytest.mark.parametrize(
    "x0",
    [
        [0, 0],
        0.0,
        np.zeros(2, int),
        (0.0, 1),
        {"a": None, "b": [np.zeros((0, 3)), np.ones((1, 1))]},
    ],
)
@pytest.mark.one_quick_case
def test_starts_as_people_type_them(x0):
    result = jaxqn.minimize(distance, x0, method="L-BFGS-B")
    assert result.success
    close(result.x, jax.tree.map(lambda leaf: np.full(np.shape(leaf), 1.5), x0), 1e-9)


@pytest.mark.parametrize(
    "dtypes",
    [("float32",), ("bfloat16",), ("float16",), ("float16", "float32", "float64", "complex64")],
)
@pytest.mark.one_quick_case
def test_each_leaf_keeps_its_dtype(dtypes):
    x0 = [jnp.array([0.3, -2.0], dtype) for dtype in dtypes]
    fun = lambda x: sum(
        bowl(jnp.abs(leaf.astype(jnp.complex128) + 4), jnp.array([5.1, 3.3])) for leaf in x
    )
    result = jaxqn.minimize(fun, x0)
    assert result.success
    chex.assert_trees_all_equal_dtypes(result.x, result.grad, x0)
    close(result.fun, fun(result.x), 1e-6)
    tol = max(2 * float(jnp.finfo(dtype).eps) for dtype in dtypes)
    close([np.asarray(leaf, complex) for leaf in result.x], [np.array([1.1, -0.7])] * len(x0), tol)


@pytest.mark.exhaustive
def test_complex_variables_need_no_conjugation():
    c, z0 = jnp.array([3 - 1j, -2 + 0.5j]), jnp.array([1 + 1j, 2 + 2j])
    fun = lambda z: jnp.sum(jnp.array([1, 5]) * jnp.abs(z - c) ** 2)
    close(jaxqn.minimize(fun, z0).x, c, 1e-9)
    close(jaxqn.multistart(fun, jnp.stack([z0, -z0])).best.x, c, 1e-9)
    close(optax_loop(jaxqn.as_optax("lbfgs"), fun, z0, 20)[0], c, 1e-9)
    early = jaxqn.minimize(fun, z0, max_iter=1)
    close(early.grad, jax.grad(fun)(early.x), 1e-12)

"""Reductions and the layout, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqn._core.arithmetic import two_norm
from jaxqn._core.layout import Layout
from jaxqn._core.reduction import sums_and_max_norms
from tests.common import close


@pytest.mark.parametrize("n", [1, 100, 8192, 8191, 100_003])  # the last two are prime
@pytest.mark.parametrize("count", [1, 2])
def test_sums_and_max_norms(n, count):
    vectors = np.random.default_rng(n).normal(size=(3, n))
    summed, bounded = tuple(vectors[:count]), tuple(vectors[count:])
    expected = tuple(map(np.sum, summed)), tuple(np.abs(v).max() for v in bounded)
    close(jax.jit(sums_and_max_norms)(summed, bounded), expected, 1e-12)


@pytest.mark.parametrize("size", [0, 1e-30, 1e30])
def test_the_two_norm_stays_in_range(size):
    assert two_norm(size * jnp.array([3, 4], jnp.float32)) == pytest.approx(
        5 * size, abs=0, rel=1e-6
    )


def test_a_layout_puts_real_parts_before_imaginary_ones_and_gives_the_tree_back():
    tree = {"a": jnp.array([1 + 2j, 3 + 4j]), "b": jnp.ones((1, 1), jnp.float16)}
    layout = Layout.of(tree)
    np.testing.assert_array_equal(layout.flatten(tree), [1, 3, 2, 4, 1])
    back = layout.unflatten(layout.flatten(tree))
    close(back, tree, 0)
    assert back["b"].dtype == jnp.float16

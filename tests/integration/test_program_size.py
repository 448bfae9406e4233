"""The time to compile grows with the number of fusions, so that number must not grow unseen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn

pytestmark = [
    pytest.mark.optimized,
    pytest.mark.skipif(
        jax.__version_info__[:2] != (0, 12) or jax.default_backend() != "cpu",
        reason="each version of XLA, and each backend, fuses in its own way",
    ),
]

T = np.linspace(0, 5, 32)
X0 = np.array([1, 2, 0.5, 0.2])


def residuals(p, y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] * jnp.exp(-p[3] * T) - y


def minimize(y, **options):
    return jaxqn.minimize(lambda p: jnp.sum(residuals(p, y) ** 2), X0, **options).x


def least_squares(y, **options):
    return jaxqn.least_squares(residuals, X0, y, **options).x


def fusions(program):
    return jax.jit(program).lower(T).compile().as_text().count(" fusion(")


# Each bound is at most 3% above the count on JAX 0.12.2.
@pytest.mark.parametrize(
    ("solve", "check", "most"),
    [
        (minimize, True, 220),
        (minimize, False, 98),
        (least_squares, True, 323),
        (least_squares, False, 209),
    ],
)
def test_a_solve(solve, check, most):
    assert fusions(lambda y: solve(y, check=check)) <= most


def test_a_gradient_beyond_its_solve():
    assert fusions(jax.grad(lambda y: minimize(y).sum())) - fusions(minimize) <= 138

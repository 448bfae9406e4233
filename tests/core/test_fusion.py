import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._core.fusion import together


def test_it_changes_no_value_type_or_derivative():
    values = (np.array([0.0, -0.0, np.inf, np.nan, 1e-300]), np.arange(5), np.arange(5) > 2)
    for found, value in zip(jax.jit(jax.vmap(together))(values), values, strict=True):
        assert np.asarray(found).tobytes() == value.tobytes()
    product = lambda x: jnp.prod(jnp.stack(together((x**2, 1 / x, x > 0))[:2]))
    assert jax.jit(jax.grad(product))(4.0) == 1

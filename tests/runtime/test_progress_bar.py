"""The progress bar."""

import jax
import jax.numpy as jnp

import jaxqn
from tests.common import (
    rosenbrock,
)

START = jnp.array([-1.2, 1.0])


def test_progress_shows_a_bar(capsys):
    result = jaxqn.minimize(rosenbrock, START, progress=True)
    jax.effects_barrier()
    assert f"jaxqn: {result.nit}it" in capsys.readouterr().err
    starts = jnp.stack([START] * 3)
    jaxqn.multistart(rosenbrock, starts, progress=True)
    jax.vmap(lambda x: jaxqn.minimize(rosenbrock, x, progress=True))(starts)
    jax.effects_barrier()
    assert capsys.readouterr().err.count("3/3") >= 2

"""Driving the solver from outside, one evaluation at a time."""

import jax.numpy as jnp
import numpy as np

import jaxqn
from tests.common import close, rosenbrock


def test_stepping_takes_the_steps_of_minimize():
    x0 = jnp.array([-1.2, 1.0])
    state = jaxqn.init(rosenbrock, x0, gtol=1e-6)
    while not state.done:
        state = jaxqn.step(rosenbrock, state)
    result = jaxqn.minimize(rosenbrock, x0, gtol=1e-6)
    assert (state.status, state.nit, state.nfev) == (result.status, result.nit, result.nfev)
    close(state.x, np.ones(2), 1e-6)


def test_each_step_over_negative_curvature_is_a_skipped_update():
    fun, skipped = lambda x: x**4 / 4 - 100 * x**2, 0
    state = jaxqn.init(fun, 0.1, method="bfgs", line_search=jaxqn.Backtracking(), gtol=1e-6)
    while not state.done:
        old, state = state, jaxqn.step(fun, state)
        skipped += (state.x - old.x) * (state.grad - old.grad) < 0
    assert state.nskip == skipped > 0
    close(state.x, np.sqrt(200), 1e-7)

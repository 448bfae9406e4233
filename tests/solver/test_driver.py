"""Driving the solver from outside, and what it does with H on the way."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from jaxqn._objectives.objective import Point
from jaxqn._solver.origin import ask, tell
from tests.common import close, rosenbrock


def test_asking_and_telling_with_numpy_takes_the_steps_of_minimize():
    x0 = jnp.array([-1.2, 1.0])
    state, jitted_tell = jaxqn.init(rosenbrock, x0, gtol=1e-6), jax.jit(tell)
    while not state.done:
        x = np.asarray(ask(state))
        f, g = scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)
        state = jitted_tell(state, Point(x, f, g, (f, None)))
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

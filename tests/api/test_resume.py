"""`resume`, `init` and `step`."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.common import (
    METHODS,
    bowl,
    close,
    rosenbrock,
    sample,
)

START = jnp.array([-1.2, 1.0])


@pytest.mark.parametrize("method", sample(METHODS, "ssbfgs-factored", "lbfgs"))
@pytest.mark.one_quick_case
def test_each_method_resumes_a_vmapped_float32_pytree_solve_exactly(method):
    fun = lambda p, c: bowl(jnp.append(p["a"].ravel(), p["b"][0]), c)
    x0 = {"a": jnp.zeros((2, 2), jnp.float32), "b": (jnp.float32(1),)}
    centres = jnp.linspace(-1, 2, 15, dtype=jnp.float32).reshape(3, 5)
    begin = jax.jit(jax.vmap(lambda c: jaxqn.init(fun, x0, c, method=method)))
    go = jax.jit(jax.vmap(lambda s, c, k: jaxqn.resume(fun, s, c, max_evals=k), (0, 0, None)))
    whole = go(begin(centres), centres, 10_000)
    part = go(begin(centres), centres, 4)
    assert (part.status == Status.MAX_EVALS).all()
    rest = go(part.state, centres, 10_000)
    assert whole.success.all()
    close(whole.x["a"].reshape(3, 4), centres[:, :4], 1e-5)
    chex.assert_trees_all_equal((rest.x, rest.nit, rest.nfev), (whole.x, whole.nit, whole.nfev))


@pytest.mark.exhaustive
def test_stepping_and_resuming_follow_minimize():
    whole = jaxqn.minimize(rosenbrock, START, gtol=1e-8)
    state = jaxqn.init(rosenbrock, START, gtol=1e-8)
    assert (state.nfev, state.fun) == (1, pytest.approx(24.2))
    for _ in range(100):
        state = jaxqn.step(rosenbrock, state)
    part = jaxqn.minimize(rosenbrock, START, gtol=1e-8, max_iter=7)
    assert (part.status, part.nit) == (Status.MAX_ITER, 7)
    rest = jaxqn.resume(rosenbrock, pickle.loads(pickle.dumps(part)).state)
    for other in (state, rest):
        assert (other.nit, other.nfev, other.status) == (whole.nit, whole.nfev, whole.status)
        close(other.x, whole.x, 1e-12)


@pytest.mark.exhaustive
def test_resuming_an_ended_solve_with_new_args_is_a_warm_start():
    centre = jnp.linspace(1, 2, 8)
    first = jaxqn.minimize(bowl, jnp.zeros(8), centre, gtol=1e-8)
    second = jaxqn.resume(bowl, first.state, centre + 0.01)
    close(second.x, centre + 0.01, 1e-7)
    assert second.nfev - first.nfev < first.nfev


@pytest.mark.exhaustive
def test_a_warm_start_from_a_spent_budget_forgets_the_old_value():
    fun = lambda x, centre: jnp.sum(jnp.array([1, 10, 100]) * (x - centre) ** 2)
    part = jaxqn.minimize(fun, jnp.zeros(3), 1.0, max_iter=3)
    first = jaxqn.resume(fun, part.state, 5.0, warm_start=True, max_evals=1)
    close((first.x, first.fun), (part.x, fun(part.x, 5.0)), 1e-12)
    rest = jaxqn.resume(fun, part.state, 5.0, warm_start=True)
    assert rest.success
    close(rest.x, np.full(3, 5), 1e-9)


def test_a_solve_that_met_a_nan_resumes_with_clean_args():
    failed = jaxqn.minimize(bowl, jnp.zeros(8), jnp.full(8, jnp.nan))
    found = jaxqn.resume(bowl, failed.state, jnp.ones(8))
    assert failed.status == jaxqn.Status.NON_FINITE and found.success
    close(found.x, np.ones(8), 1e-7)

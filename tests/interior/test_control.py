"""Optimal control with default options: cold, warm, batched and differentiated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from benchmarks.problems import control, large_constrained
from jaxqn import Status
from tests.common import close, sample

# Ipopt's, to its default tolerance.
LEAST = {"cart_pole": 16.922249, "rocket": -1.281641, "masses": 2.969302}


def shifted(plan):
    return jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), plan)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("name", sample(LEAST, "cart_pole"))
def test_it_ends_at_ipopts_answer_and_exactly_on_its_bounds(name, dtype):
    problem = getattr(control, name)()._replace(steps=100)
    result = problem.solve()
    assert result.status == Status.CONVERGED and result.nit < 60
    assert "interior-point method on a band" in str(result)
    np.testing.assert_allclose(result.fun, LEAST[name], rtol=1e-4 if dtype == "float32" else 1e-5)
    gaps = np.abs(result.x["u"][..., None] - problem.of_u.T).min(axis=-1)
    assert np.sum(gaps == 0) > 10 and not np.any((gaps > 0) & (gaps < 1e-5))
    assert np.array_equal(result.active["u"] != 0, gaps == 0)


@pytest.mark.exhaustive
def test_obstacles_that_are_not_touched_have_no_multiplier():
    problem = control.quadrotor()._replace(steps=30)
    result = problem.solve()
    clearances = problem.constraints[-1].fun(result.x, None)
    assert result.success and clearances.min() > -1e-14
    assert np.array_equal(result.multipliers[-1] > 0, clearances < 1e-14)
    assert np.all(result.multipliers[-1] >= 0)


@pytest.mark.one_quick_case
def test_a_receding_horizon_in_one_scan_is_warm(dtype):
    problem = control.masses()
    kicks = 0.01 * np.random.default_rng(0).normal(size=(12, 8)).astype(dtype)

    def step(state, kick):
        first, options = state.x["x"][0] + kick, {"constraints": problem.constraints}
        r = jaxqn.resume(problem.objective, state, (first,), x0=shifted(state.x), **options)
        return r.state, (first, r.x, r.success, r.nit - state.nit)

    firsts, plans, success, nit = jax.lax.scan(step, problem.solve().state, kicks)[1]
    cold = [problem.solve(first) for first in firsts[::4]]
    assert success.all() and nit.mean() < np.mean([r.nit for r in cold]) / 2
    close(plans["u"][::4], np.array([r.x["u"] for r in cold]), np.finfo(dtype).eps ** 0.5)


@pytest.mark.exhaustive
def test_a_warm_start_that_is_far_off_falls_back_on_the_barrier():
    problem = control.cart_pole()._replace(steps=40)
    result, rng = problem.solve(), np.random.default_rng(0)
    options = {"args": (problem.first,), "constraints": problem.constraints}
    for _ in range(6):
        x0 = jax.tree.map(lambda a: a + rng.normal(size=a.shape), problem.start)
        assert jaxqn.resume(problem.objective, result.state, x0=x0, **options).success
    with pytest.raises(ValueError, match="structure and shapes of state.x"):
        jaxqn.resume(problem.objective, result.state, x0=x0["u"], **options)


@pytest.mark.exhaustive
def test_a_batch_has_the_gradients_of_differences():
    problem, rng = control.masses(), np.random.default_rng(0)
    firsts, step = rng.uniform(-1, 1, (3, 8)), 1e-6 * rng.normal(size=(3, 8))
    effort = lambda firsts: jnp.sum(jax.vmap(problem.solve)(firsts).x["u"] ** 2)
    both = jax.jit(jax.value_and_grad(effort))
    change = (both(firsts + step)[0] - both(firsts - step)[0]) / 2
    np.testing.assert_allclose(np.vdot(both(firsts)[1], step), change, rtol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("make", ["control", "simplex"])
def test_answers_and_derivatives_are_those_of_other_means(make):
    solve, data, x, pull = getattr(large_constrained, make)(400)
    w = np.random.default_rng(1).normal(size=x.size)
    value, gradient = jax.jit(jax.value_and_grad(lambda data: solve(data).x @ w))(data)
    close((value, gradient), (x @ w, pull(w)), 1e-9)


@pytest.mark.exhaustive
def test_too_little_force_is_infeasible():
    result = control.cart_pole()._replace(steps=30, of_u=np.array([[-0.5], [0.5]])).solve()
    assert result.status == Status.INFEASIBLE and "constraint" in result.message

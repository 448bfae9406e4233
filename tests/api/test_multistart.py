"""Many starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.common import bowl, close, himmelblau, rosenbrock, sample


@pytest.mark.parametrize("batch_size", sample([None, 1, 3, 100], None, 3))
@pytest.mark.one_quick_case
def test_each_lane_ends_as_it_would_alone(batch_size, capfd):
    starts = jnp.array([[0.0, 0], [jnp.nan, 1], [1e9, -1e9], [2, 2], [-1.2, 1], [1, 1], [0, 3]])
    options = {"gtol": 1e-7, "max_iter": 60, "history": 4}
    found = jaxqn.multistart(rosenbrock, starts, batch_size=batch_size, **options)
    alone = [jaxqn.minimize(rosenbrock, x0, **options) for x0 in starts]
    assert found.runs.status.tolist() == [r.status for r in alone] == [0, 5, 2, 0, 0, 0, 0]
    good = np.asarray(found.runs.success)
    close(found.runs.x[good], np.array([r.x for r in alone])[good], 1e-7)
    close(found.runs.history.fun[good], np.array([r.history.fun for r in alone])[good], 1e-9)
    assert found.best.success
    assert found.best.fun == found.runs.fun[good].min()
    assert found.best.hess_inv().shape == (2, 2)
    assert capfd.readouterr() == ("", "")


@pytest.mark.exhaustive
def test_a_failed_lane_wins_only_if_all_fail():
    cubic = lambda x: x**3 - 3 * x  # unbounded to the left of −1
    found = jaxqn.multistart(cubic, jnp.array([-2.0, 0.5]))
    assert found.runs.status[0] == Status.UNBOUNDED
    close(found.best.x, 1, 1e-8)
    assert jaxqn.multistart(cubic, jnp.array([jnp.nan, -2.0])).best.status == Status.UNBOUNDED


@pytest.mark.exhaustive
def test_the_four_minima_of_himmelblau_under_jit():
    starts = jaxqn.sample_starts(jax.random.key(0), 200, -5 * jnp.ones(2), 5.0)
    minima = jax.jit(lambda s: jaxqn.multistart(himmelblau, s))(starts).minima()
    expected = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    close(minima.x[np.argsort(minima.x[:, 0])], np.array(expected), 1e-5)
    assert minima.count.sum() == 200


@pytest.mark.exhaustive
def test_a_large_variable_does_not_merge_minima_that_differ_in_a_small_one():
    fun = lambda x: (x[0] - 5000) ** 2 + (x[1] ** 2 - 1) ** 2
    found = jaxqn.multistart(fun, jnp.array([[5001, -1.1], [5001, 1.1], [4999, -0.9], [4999, 0.9]]))
    close(np.sort(found.minima().x[:, 1]), np.array([-1, 1]), 1e-7)
    assert found.minima().count.tolist() == [2, 2]


def test_sampled_starts_fill_every_slice_of_the_box():
    starts = jaxqn.sample_starts(
        jax.random.key(1), 16, {"a": jnp.zeros(3), "b": -16}, {"a": 16.0, "b": 0}
    )
    for column in (*starts["a"].T, starts["b"] + 16):
        np.testing.assert_array_equal(np.sort(np.floor(column)), np.arange(16))
    assert not np.array_equal(np.floor(starts["a"][:, 0]), np.floor(starts["a"][:, 1]))


@pytest.mark.exhaustive
def test_nested_vmap_over_data_and_starts_with_closed_over_integers():
    solve = lambda k, x0: jaxqn.minimize(lambda x: bowl(x, k), x0)
    runs = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(jnp.arange(3), jnp.eye(2) + 5)
    close(runs.x, np.broadcast_to(np.arange(3)[:, None, None], (3, 2, 2)), 1e-9)
    assert runs.hess_inv().shape == (3, 2, 2, 2)
    assert repr(runs) == "Result of 6 solves: 6 CONVERGED"


@pytest.mark.exhaustive
def test_every_run_is_differentiable():
    runs = lambda c: jaxqn.multistart(bowl, jnp.eye(2), c).runs.x.sum()
    close(jax.jit(jax.grad(runs))(jnp.ones(2)), np.full(2, 2), 1e-9)


@pytest.mark.exhaustive
def test_a_million_starts_need_no_memory_for_their_matrices():
    starts = jax.ShapeDtypeStruct((10**6, 30), float)
    memory = (
        jax.jit(lambda s: jaxqn.multistart(rosenbrock, s)).lower(starts).compile().memory_analysis()
    )
    assert (
        memory.temp_size_in_bytes + memory.output_size_in_bytes < 5 * memory.argument_size_in_bytes
    )


def test_minima_that_differ_by_a_symmetry():
    rings = lambda x: (x @ x - 1) ** 2 * (x @ x - 4) ** 2 + x @ x / 10
    found = jaxqn.multistart(rings, 1.2 * np.random.default_rng(0).normal(size=(30, 2)))
    by_value, by_radius = found.minima(by="fun"), found.minima(by=jnp.linalg.norm)
    assert len(found.minima().count) > 20 and by_value.count.sum() == found.runs.success.sum()
    np.testing.assert_allclose(np.linalg.norm(by_value.x, axis=1), [1, 2], atol=0.01)
    assert by_value.count.tolist() == by_radius.count.tolist()
    with pytest.raises(ValueError, match="by must be"):
        found.minima(by="energy")

"""`fixed=`, against the closed form of a quadratic with some variables held."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.common import close, positive_definite

A = positive_definite(np.random.default_rng(0), 4)
FIXED = {"a": np.array([False, True, False]), "b": True, "index": True}
FREE, HELD = [0, 2], [1, 3]
SLOPE = -np.linalg.solve(A[np.ix_(FREE, FREE)], A[np.ix_(FREE, HELD)])


def start(held):
    return {"a": jnp.full(3, held[0]), "b": held[1], "index": jnp.arange(4)}


def quadratic(p):
    x = jnp.append(p["a"], p["b"])[p["index"]]
    return x @ A @ x / 2


def test_leaves_and_entries_keep_their_values_and_types():
    result = jaxqn.minimize(quadratic, start([2.0, 3.0]), fixed=FIXED, covariance=True)
    close(result.x["a"], np.insert(SLOPE @ [2, 3], 1, 2), 1e-9)
    assert (result.x["b"], result.x["index"].dtype) == (3, int)
    assert (result.grad["a"][1], result.stderr["a"][1], result.stderr["b"]) == (0, 0, 0)
    assert result.hess_inv().shape == result.covariance.shape == (3, 3)
    close(result.covariance[np.ix_(FREE, FREE)], np.linalg.inv(A[np.ix_(FREE, FREE)]), 1e-9)
    assert str(result).count("fixed") == 6


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_flow_to_fixed_values(mode):
    solve = lambda held: jaxqn.minimize(quadratic, start(held), fixed=FIXED, bounds=(-50, 1.5)).x
    found = jax.jit(mode(lambda held: solve(held)["a"]))(jnp.array([2.0, 0.1]))
    close(found, np.insert(SLOPE, 1, [1, 0], axis=0), 1e-9)


@pytest.mark.exhaustive
def test_each_start_has_its_own_fixed_values():
    held = np.array([[2.0, 3], [0.1, 0.2], [-1, 4]])
    solve = lambda held: jaxqn.multistart(quadratic, jax.vmap(start)(held), fixed=FIXED)
    found = solve(held)
    close(found.runs.x["a"], np.insert(held @ SLOPE.T, 1, held[:, 0], axis=1), 1e-9)
    assert found.best.x["b"] == 0.2
    slope = jax.jit(jax.grad(lambda held: solve(held).best.x["a"][0]))(held)
    close(slope, np.outer([0, 1, 0], SLOPE[0]), 1e-9)


@pytest.mark.exhaustive
def test_steps_and_an_own_gradient():
    both = jax.value_and_grad(lambda x: x @ A @ x / 2)
    mask = [False, True, False, True]
    state = jaxqn.init(both, jnp.array([0.0, 2, 0, 3]), fixed=mask, has_grad=True)
    while not state.done:
        state = jaxqn.step(both, state)
    close((state.x[::2], state.x[1::2]), (SLOPE @ [2, 3], np.array([2, 3])), 1e-9)


def passengers():
    others = {"degree": 2, "link": jnp.exp, "name": "fit", "key": jax.random.key(0), "on": True}
    return {"w": jnp.zeros(2), **others}


def with_passengers(p, target=1.0):
    assert (p["name"], p["on"], type(p["degree"])) == ("fit", True, int)
    noise = jax.random.uniform(p["key"], (2,))
    return jnp.sum((p["link"](p["w"]) - target - noise) ** p["degree"])


ONLY_DEGREE = {name: name == "degree" for name in passengers()}
ANSWER = np.log(1 + jax.random.uniform(jax.random.key(0), (2,)))


def test_leaves_that_are_no_numbers_pass_through():
    result = jaxqn.minimize(with_passengers, passengers(), fixed=ONLY_DEGREE, covariance=True)
    close(result.x["w"], ANSWER, 1e-9)
    assert all(result.x[k] == v for k, v in passengers().items() if k != "w")
    assert (result.grad["link"], result.stderr["name"]) == (None, None)
    assert result.hess_inv_product(result.grad)["w"].shape == (2,)
    assert "w[1]" in str(result)


@pytest.mark.exhaustive
def test_they_pass_through_every_entry_point():
    x0, fun, options = passengers(), with_passengers, {"fixed": ONLY_DEGREE}
    solve = lambda target: jaxqn.minimize(fun, x0, target, bounds=(-5, 5), **options)
    batch = jax.jit(jax.vmap(solve))(jnp.ones(2))
    assert batch.x["link"] is jnp.exp
    close(jax.grad(lambda t: solve(t).x["w"][0])(1.0), np.exp(-ANSWER[0]), 1e-8)
    resumed = jaxqn.resume(fun, jaxqn.step(fun, jaxqn.init(fun, x0, **options)))
    assert "a PRNG key" in str(resumed)
    starts = x0 | {"w": jnp.eye(2), "key": jnp.stack([x0["key"]] * 2)}
    minima = jaxqn.multistart(fun, starts, **options).minima()
    assert (minima.x["name"], minima.count.tolist()) == ("fit", [2])
    for w in (batch.x["w"][1], resumed.x["w"], minima.x["w"][0]):
        close(w, ANSWER, 1e-8)


@pytest.mark.exhaustive
def test_an_equinox_model_with_its_own_gradient():
    model = eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=jax.random.key(0))
    both = eqx.filter_value_and_grad(lambda model: (model(jnp.ones(1))[0] - 3) ** 2)
    close(jaxqn.minimize(both, model, has_grad=True).x(jnp.ones(1)), 3, 1e-8)

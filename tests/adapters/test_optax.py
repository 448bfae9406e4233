"""The optax transformations, on real models too."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import optax
import pytest
from flax import serialization

import jaxqn
from tests.common import (
    METHODS,
    bowl,
    close,
    compilations,
    import_nnx,
    optax_loop,
    rosenbrock,
    sample,
)

START = jnp.array([-1.2, 1.0])
X = jnp.linspace(-1, 1, 20)[:, None]
Y = jnp.sin(3 * X)


@pytest.mark.parametrize("method", sample(METHODS, "lbfgs", "sr1"))
def test_each_method_stands_in_for_optax_lbfgs_and_steps_safely_past_the_solution(method):
    fun = lambda x, weights: jnp.sum(weights * x**2)
    optimizer, x0 = jaxqn.as_optax(method), jnp.ones(5, jnp.float32)
    x, state = optax_loop(optimizer, fun, x0, 500, weights=jnp.arange(1, 6, dtype=jnp.float32))
    close(x, np.zeros(5), 1e-9)
    chex.assert_tree_all_finite(state)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, optimizer.init(x0))
    assert optax.tree.get(state, "count") == 500


def test_as_optax_takes_the_steps_of_minimize():
    x, state = optax_loop(jaxqn.as_optax("lbfgs"), rosenbrock, START, 12)
    result = jaxqn.minimize(rosenbrock, START, method="lbfgs", max_iter=12)
    close((x, state.value, state.grad), (result.x, result.fun, result.grad), 1e-8)


def test_a_chain_that_freezes_and_clips_and_a_step_that_compiles_once():
    freeze = optax.masked(optax.set_to_zero(), {"a": False, "b": True})
    optimizer = optax.chain(freeze, optax.clip_by_global_norm(5.0), jaxqn.as_optax("bfgs"))
    fun = lambda p: bowl(p["a"], p["b"])

    @jax.jit
    def step(p, state):
        value, grad = jax.value_and_grad(fun)(p)
        updates, state = optimizer.update(
            grad, state, p, value=value, grad=grad, value_fn=fun, other=1
        )
        return optax.apply_updates(p, updates), state

    p = {"a": jnp.zeros(2), "b": jnp.array([3.0, -2])}
    state = optimizer.init(p)
    with compilations() as seen:
        for _ in range(40):
            p, state = step(p, state)
    assert len(seen) == 1
    close(p, {"a": np.array([3, -2]), "b": np.array([3, -2])}, 1e-7)


def test_parameters_named_value_and_grad():
    fun = lambda p: rosenbrock(jnp.stack([p["value"], p["grad"]]))
    x, _ = optax_loop(jaxqn.as_optax(), fun, {"value": START[0], "grad": START[1]}, 60)
    close(x, {"value": 1, "grad": 1}, 1e-7)


def test_scale_by_quasi_newton_matches_optax_scale_by_lbfgs():
    def run(transformation):
        optimizer = optax.chain(transformation, optax.scale(-0.5))

        def one(carry, _):
            x, state = carry
            updates, state = optimizer.update(jax.grad(bowl)(x, 1.0), state, x)
            return (x + updates, state), x

        return jax.lax.scan(one, (jnp.zeros(4), optimizer.init(jnp.zeros(4))), length=12)[1]

    ours = jaxqn.scale_by_quasi_newton(jaxqn.LBFGS(memory=3, scaling="scalar"))
    close(run(ours), run(optax.scale_by_lbfgs(memory_size=3)), 1e-9)


@pytest.mark.parametrize(
    "method", sample(["auto", "mmsr1", "psi-sr1", "pd-sr1", "frscg"], "auto", "psi-sr1")
)
def test_scale_by_quasi_newton_chains_with_optax_line_search(method):
    search = optax.scale_by_zoom_linesearch(max_linesearch_steps=30)
    optimizer = optax.chain(jaxqn.scale_by_quasi_newton(method), optax.scale(-1.0), search)
    close(optax_loop(optimizer, bowl, jnp.zeros(3), 150, centre=1.0)[0], np.ones(3), 1e-6)


@pytest.mark.exhaustive
def test_a_flax_nnx_model():
    nnx = import_nnx()
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(1, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 1, rngs=rngs))
    graph, params = nnx.split(model)
    loss = lambda p: jnp.mean(
        (nnx.merge(graph, p)(X.astype(jnp.float32)) - Y.astype(jnp.float32)) ** 2
    )
    assert loss(optax_loop(jaxqn.as_optax("lbfgs"), loss, params, 200)[0]) < 1e-4
    assert jaxqn.minimize(loss, params, max_iter=200).fun < 1e-4


@pytest.mark.exhaustive
def test_an_equinox_model():
    model = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_inexact_array)
    loss = lambda p, rest: jnp.mean((jax.vmap(eqx.combine(p, rest))(X) - Y) ** 2)
    trained, _ = optax_loop(jaxqn.as_optax("ssbroyden"), lambda p: loss(p, rest), params, 200)
    assert loss(trained, rest) < 1e-6
    assert jaxqn.minimize(loss, params, (rest,), max_iter=200).fun < 1e-6


@pytest.mark.parametrize(
    "keywords",
    sample(
        [
            {"learning_rate": 0.1, "linesearch": None, "memory_size": 2},
            {"learning_rate": optax.linear_schedule(0.1, 0.5, 5)},
            {"linesearch": optax.scale_by_backtracking_linesearch(9, store_grad=True)},
        ]
    ),
)
def test_the_keywords_of_optax_lbfgs_give_its_steps(keywords):
    def run(optimizer):
        def one(carry, _):
            x, state = carry
            value, grad = jax.value_and_grad(fun := lambda x: bowl(x, 1.0))(x)
            updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
            return (x + updates, state), x

        return jax.lax.scan(one, (jnp.zeros(4), optimizer.init(jnp.zeros(4))), length=7)[1]

    ours = jaxqn.as_optax(jaxqn.LBFGS(scaling="scalar"), **keywords)
    close(run(ours), run(optax.lbfgs(**keywords)), 1e-8)


@pytest.mark.exhaustive
def test_an_unscaled_lbfgs_with_a_long_memory_is_bfgs_from_the_identity():
    method = jaxqn.LBFGS(memory=20, scaling="identity")
    result = jaxqn.minimize(rosenbrock, START, method=method, max_iter=1)
    s, y = result.x - START, result.grad - jax.grad(rosenbrock)(START)
    V = np.eye(2) - np.outer(s, y) / (s @ y)
    close(result.hess_inv(), V @ V.T + np.outer(s, s) / (s @ y), 1e-9)
    optimizer = jaxqn.as_optax(memory_size=20, scale_init_precond=False)
    run = lambda optimizer: optax_loop(optimizer, rosenbrock, START, 9)[0]
    close(run(optimizer), run(jaxqn.as_optax(method)), 0)


@pytest.mark.parametrize("name", ["kernel", "value"])
def test_flax_can_store_the_state(name):
    optimizer, x0 = jaxqn.as_optax("lbfgs"), {name: START}
    _, state = optax_loop(optimizer, lambda p: rosenbrock(p[name]), x0, 3)
    loaded = serialization.from_bytes(optimizer.init(x0), serialization.to_bytes(state))
    chex.assert_trees_all_equal(loaded, state)


@pytest.mark.exhaustive
@pytest.mark.parametrize("value_dtype", [None, jnp.bfloat16])
def test_bfloat16_parameters(value_dtype):
    fun = lambda x: jnp.sum((x.astype(value_dtype or jnp.float32) - 3) ** 2)
    optimizer = jaxqn.as_optax("lbfgs", value_dtype=value_dtype)
    assert optax_loop(optimizer, fun, jnp.zeros(2, jnp.bfloat16), 9)[0].tolist() == [3, 3]


@pytest.mark.exhaustive
@pytest.mark.parametrize("keywords", [{}, {"learning_rate": 1.0}])
def test_fixed_parameters_get_no_update(keywords):
    optimizer = jaxqn.as_optax(fixed={"a": np.array([True, False]), "b": True}, **keywords)
    fun = lambda p: jnp.sum((p["a"] - p["b"]) ** 2)
    found, _ = optax_loop(optimizer, fun, {"a": jnp.zeros(2), "b": jnp.array([1.0, 2])}, 9)
    close(found, {"a": np.array([0, 2]), "b": np.array([1, 2])}, 1e-9)


@pytest.mark.parametrize("scaled", [False, True])
def test_the_first_step_with_no_search_is_optaxs(scaled):
    keywords, x, g = (
        {"scale_init_precond": scaled, "linesearch": None},
        jnp.zeros(2),
        jnp.r_[30, 40.0],
    )
    optimizers = jaxqn.as_optax(**keywords), optax.lbfgs(**keywords)
    close(*(optimizer.update(g, optimizer.init(x), x)[0] for optimizer in optimizers), 1e-12)


def test_a_state_with_a_parameter_named_value_can_be_pickled_and_copied():
    state = jaxqn.as_optax("lbfgs").init({"value": START})
    for other in (pickle.loads(pickle.dumps(state)), copy.deepcopy(state), copy.copy(state.cache)):
        close(other.grad, {"value": np.zeros(2)}, 0)
    chex.assert_trees_all_equal(copy.deepcopy(state), state)


@pytest.mark.exhaustive
def test_flax_may_be_imported_after_init():
    program = (
        "import jaxqn; state = jaxqn.as_optax().init({'value': 1.0}); "
        "from flax import serialization as s; s.from_bytes(state, s.to_bytes(state)).grad['value']"
    )
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize("method", sample(["auto", *METHODS], "auto", "lbfgs"))
@pytest.mark.parametrize("make", [jaxqn.scale_by_quasi_newton, jaxqn.as_optax])
def test_tree_map_params_and_an_unused_label(make, method):
    optimizer, params = make(method), {"w": START}
    state = optimizer.init(params)
    chex.assert_trees_all_equal(optax.tree_map_params(optimizer, lambda a: a, state), state)
    parts = optax.partition({"used": optax.sgd(1.0), "unused": optimizer}, {"w": "used"})
    extra = {"value": 0.0, "grad": params, "value_fn": lambda _: 0.0}
    close(parts.update(params, parts.init(params), params, **extra)[0], {"w": -START}, 0)

"""The forms that methods take at large n, against the plain ones."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._methods.delayed import Delayed
from jaxqn._methods.lbfgs import RoundedLBFGS
from tests.common import close, positive_definite, sample
from tests.methods.test_formulas import bfgs, make_pair, matrix


@pytest.mark.parametrize("method", [jaxqn.BFGS(), jaxqn.SSBFGS(cubic=True), jaxqn.SSBroyden()])
def test_delayed_updates_give_the_same_matrix_after_every_step(method):
    n, rng, delayed = 6, np.random.default_rng(0), Delayed(method=method)
    H, g = jnp.asarray(positive_definite(rng, n)), rng.normal(size=n)
    memory, update = delayed.start(H[0], H), jax.jit(delayed.update)
    for step in range(40):  # H takes in its updates twice on the way
        if step % 7 == 0:  # as after a skip, when the last product is of no use
            g = rng.normal(size=n)
        close(delayed.direction_after(memory, g, True), -H @ g, 1e-9)
        s = -rng.uniform(0.5, 1) * np.asarray(H) @ g
        pair = make_pair(s, positive_definite(rng, n) @ s, g)
        H, memory, g = method.update(H, pair), update(memory, pair), np.asarray(pair.g_next)
        close(matrix(delayed, memory, n), H, 1e-9)


@pytest.mark.parametrize("method", sample(["ssbfgs", "ssbroyden", "bfgs"], "ssbfgs"))
def test_large_dense_solves_with_bounds_under_vmap(method, dtype):
    n, rng = 400, np.random.default_rng(0)
    A, units = positive_definite(rng, n), 10 ** rng.uniform(-0.5, 0.5, n)
    answers = np.maximum(0, rng.normal(size=(2, n)))
    b = answers @ A - (answers == 0)  # so the bound is pressed wherever it is met
    A, units = jnp.asarray(A), jnp.asarray(units)
    fun = lambda x, b: (x * units) @ A @ (x * units) / 2 - b @ (x * units)
    solve = lambda b: jaxqn.minimize(fun, jnp.ones(n), (b,), method=method, bounds=(0, None))
    result = jax.vmap(solve)(b)
    assert isinstance(result.state.setup.algorithm.method, Delayed) and result.success.all()
    close(result.x * units, answers, {"float32": 1e-2, "float64": 1e-6}[dtype])


@pytest.mark.optimized
def test_a_large_dense_solve_never_copies_its_matrix():
    solve = lambda x0: jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x)), x0, method="ssbfgs").x
    program = jax.jit(solve).lower(jnp.ones(400)).compile().as_text()
    matrices = re.findall(r"= f\d+\[400,400\]\S* ([\w-]+)\(", program)
    assert matrices and "copy" not in matrices


@pytest.mark.parametrize("size", [1e-100, 1, 1e100])
def test_rounded_history_is_bfgs_to_float32_in_any_units(size):
    n, rng, method = 6, np.random.default_rng(0), RoundedLBFGS(memory=3, scaling="scalar")
    memory, A = method.start(jnp.zeros(n), jnp.ones(())), positive_definite(rng, n)
    steps = rng.normal(size=(5, n))
    for s in steps:
        memory = method.update(memory, make_pair(size * s, A @ s, -A @ s))
    H = np.eye(n) * (s @ A @ s) / (s @ A @ A @ s)
    for s in steps[-3:]:
        H = bfgs(H, s, A @ s)
    assert memory.S.dtype == memory.Y.dtype == np.float32
    close(matrix(method, memory, n) / size, H, 1e-5)


def test_a_rounded_history_costs_the_answer_no_digits():
    n, rng = 100_000, np.random.default_rng(0)
    answer, units = rng.normal(size=n), 10 ** rng.uniform(-3, 3, n)

    def chain(x):
        r = x * units - answer
        return jnp.sum(r**2 + r**4) + jnp.sum(jnp.diff(r) ** 2)

    result = jaxqn.minimize(chain, jnp.zeros(n))
    assert isinstance(result.state.setup.algorithm.method, RoundedLBFGS) and result.success
    close(result.x * units, answer, 1e-9)

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._core import lockstep
from jaxqn._core.control import rarely
from jaxqn._descent import checking


def square_if_negative(x):
    return rarely(x < 0, lambda: x**2, x)


@pytest.mark.parametrize("x", [-3.0, 3.0, [1.0, 2.0], [-3.0, 2.0], [[1.0, 2.0], [-3.0, 4.0]]])
def test_each_lane_gets_its_own_branch_and_derivative(x):
    x = np.array(x)
    value, slope = jnp.vectorize(jax.value_and_grad(square_if_negative))(x)
    slope_of_batch = jax.grad(lambda x: jnp.vectorize(square_if_negative)(x).sum())(x)
    np.testing.assert_array_equal(value, np.where(x < 0, x**2, x))
    np.testing.assert_array_equal(slope, np.where(x < 0, 2 * x, 1))
    np.testing.assert_array_equal(slope_of_batch, slope)


def test_solves_in_lockstep_pay_for_the_check_only_while_one_needs_it(monkeypatch):
    passes, advance = [], checking.advance

    def counted(*inputs):
        jax.debug.callback(lambda: passes.append(1))
        return advance(*inputs)

    monkeypatch.setattr(checking, "advance", counted)
    rosenbrock = lambda x: (1.5 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
    starts = jnp.array([[-1.2, 1.0], [-1.0, 1.2]])
    solve = jax.jit(lambda starts: jaxqn.multistart(rosenbrock, starts, batch_size=2).runs)
    runs = jax.block_until_ready(solve(starts))
    jax.effects_barrier()
    np.testing.assert_allclose(runs.x, [[1.5, 2.25]] * 2, rtol=1e-4)
    assert 0 < len(passes) < runs.nfev.max() / 2


@pytest.mark.parametrize("entry", ["minimize", "least_squares"])
def test_an_accelerators_program_gives_the_answers_of_a_cpus(entry, monkeypatch):
    """Its lanes run in lockstep, and the slowest go on in a narrower loop."""
    t, rng = np.linspace(0, 3, 12), np.random.default_rng(0)
    truths = rng.uniform(1, 3, (70, 2)) * np.geomspace([1, 1], [1e3, 1], 70)
    data = truths[:, :1] * np.exp(-truths[:, 1:] * t)

    def solve(y):
        residuals = lambda p: p[0] * jnp.exp(-p[1] * t) - y
        fun = residuals if entry == "least_squares" else lambda p: jnp.sum(residuals(p) ** 2)
        return getattr(jaxqn, entry)(fun, np.ones(2), history=5, check=False)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(lockstep, "WIDE", 64)
    traced = jax.jit(jax.vmap(solve)).trace(data)
    lowered = traced.lower()
    monkeypatch.undo()
    widths = set(re.findall(r"stablehlo.exponential.*tensor<(\d+)x12x", lowered.as_text()))
    assert widths == {"70", "4"}
    found = lowered.compile()(data)
    assert found.success.all()
    np.testing.assert_allclose(found.x, truths, rtol=1e-6)
    slowest = np.argmax(found.nfev)
    np.testing.assert_allclose(found.history.fun[slowest], solve(data[slowest]).history.fun, 1e-6)

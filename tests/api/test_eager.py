"""Outside jit only the user's function is compiled, and the solve is the one that jit makes."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._api import eager, slices
from jaxqn._runtime import phases
from tests.common import METHODS, bowl, close, compilations, rosenbrock, sample

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-0.7 * T) + 0.3 + 0.02 * np.sin(np.arange(30.0) ** 2)
ROUGH, NEAR = np.array([9.0, 3, -2]), np.array([1.9, 0.75, 0.3])
slow = pytest.mark.exhaustive


def decay(p, t=T, y=Y):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


def squares(p, t=T, y=Y):
    return jnp.sum(decay(p, t, y) ** 2) / 2


@pytest.mark.parametrize(
    ("solve", "fun", "options"),
    [
        (jaxqn.least_squares, decay, {}),
        (jaxqn.minimize, squares, {}),
        pytest.param(jaxqn.least_squares, decay, {"loss": "huber", "f_scale": 0.01}, marks=slow),
        pytest.param(jaxqn.least_squares, decay, {"method": "bfgs"}, marks=slow),
        pytest.param(jaxqn.least_squares, decay, {"fixed": [False, True, False]}, marks=slow),
        pytest.param(jaxqn.minimize, squares, {"bounds": (0.4, None)}, marks=slow),
    ],
)
def test_it_is_the_solve_that_jit_makes(solve, fun, options):
    with_aux = lambda p: (fun(p), {"twice": 2 * p})
    run = lambda x0: solve(with_aux, x0, has_aux=True, covariance=True, history=6, **options)
    found, known = run(ROUGH), jax.jit(run)(ROUGH)
    kinds = lambda result: jax.tree.map(lambda a: (type(a), a.shape, a.dtype), result)
    assert jax.tree.structure(found) == jax.tree.structure(known)
    assert jax.tree.leaves(kinds(found)) == jax.tree.leaves(kinds(known))
    assert found.success and np.array_equal(found.aux["twice"], 2 * found.x)
    close(*((r.x, r.fun, r.stderr, r.history) for r in (found, known)), 1e-6)


def test_a_new_model_or_length_of_data_is_all_that_is_compiled():
    jaxqn.least_squares(decay, ROUGH, covariance=True), jaxqn.minimize(squares, ROUGH)
    other = lambda p: p[0] / (1 + p[1] * T) + p[2] - Y
    for solve in (
        lambda: jaxqn.least_squares(other, ROUGH, covariance=True),
        lambda: jaxqn.least_squares(decay, ROUGH, (T[1:], Y[1:]), covariance=True),
        lambda: jaxqn.minimize(squares, ROUGH, (T[2:], Y[2:])),
    ):
        with compilations() as seen:
            result = solve()
        assert len(seen) == 1 and result.success


def test_other_names_and_aux_share_the_solver():
    jaxqn.minimize(squares, ROUGH)
    before = phases._phases.cache_info().misses
    fun = lambda p: (squares([p["a"], *p["rest"]]) * p["unit"], p["rest"])
    start = {"a": 1.0, "rest": np.ones(2), "unit": 2.0}
    result = jaxqn.minimize(
        fun, start, has_aux=True, fixed={"a": False, "rest": False, "unit": True}
    )
    assert result.success and phases._phases.cache_info().misses == before


def test_a_phase_is_compiled_only_when_a_solve_gets_there():
    fit = lambda x0: jaxqn.least_squares(decay, x0, xtol=1e-300)  # options that no other test has
    assert fit(NEAR).state.memory.easy
    with compilations() as seen:
        hard = fit(ROUGH)
    assert len(seen) == 1 and hard.success and not hard.state.memory.easy


def test_a_long_solve_goes_on_in_one_loop_at_a_fixed_count(monkeypatch):
    solve = lambda: jaxqn.minimize(rosenbrock, -np.ones(3), history=30)
    on_host, handed = solve(), []
    run = slices.run
    monkeypatch.setattr(eager, "_MOST_EVALUATIONS", 12)
    monkeypatch.setattr(slices, "run", lambda *all: handed.append(all[1].nfev) or run(*all))
    first, second = solve(), solve()
    assert handed == [12, 12] and first.success
    jax.tree.map(np.testing.assert_array_equal, first, second)
    close((first.x, first.history), (on_host.x, on_host.history), 1e-5)


@pytest.mark.optimized
@pytest.mark.exhaustive
def test_resuming_at_any_evaluation_changes_no_bit(dtype):
    solve = lambda **budget: jaxqn.minimize(rosenbrock, jnp.array([-1.2, 1, 0.5, 0.3]), **budget)
    whole = solve()
    for count in range(1, whole.nfev):
        assert np.array_equal(jaxqn.resume(rosenbrock, solve(max_evals=count).state).x, whole.x)


def test_resuming_leaves_a_large_state_as_it_was():
    x0 = jnp.zeros(1500)
    part = jaxqn.minimize(bowl, x0, 1.0, max_iter=3, bounds=(x0 - 1, None))
    first, second = (jaxqn.resume(bowl, part.state, 1.0, max_iter=3) for _ in range(2))
    whole = jaxqn.minimize(bowl, x0, 1.0, max_iter=6, bounds=(x0 - 1, None))
    close((first.x, second.x), (whole.x, whole.x), 1e-12)


@pytest.mark.parametrize("method", sample(["auto", *METHODS], "lbfgs"))
def test_the_manuals_checkpoint_goes_on_as_if_unbroken(method):
    solve = lambda budget: jaxqn.minimize(rosenbrock, np.zeros(200), method=method, max_iter=budget)
    restored = pickle.loads(pickle.dumps(solve(7).state))
    rest, whole = jaxqn.resume(rosenbrock, restored, max_iter=8), solve(15)
    close((rest.x, rest.nfev), (whole.x, whole.nfev), 1e-10)


def test_an_interrupt_comes_through_and_spoils_nothing():
    def interrupt(now):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxqn.minimize(squares, ROUGH, callback=interrupt, progress=True)
    assert jaxqn.minimize(squares, ROUGH).success


def test_a_compiled_loop_runs_in_slices_that_change_nothing_and_stop_at_ctrl_c(monkeypatch):
    calls = []

    def cube(x):
        jax.debug.callback(calls.append, x)
        return x**3 - 8

    solve = lambda **options: jaxqn.root(cube, 1e3, history=40, **options)
    whole = solve()
    monkeypatch.setattr(slices, "_SECONDS", 0)
    jax.tree.map(np.testing.assert_array_equal, solve(), whole)
    values = whole.history.fun
    assert (
        values[0] == 1e9 - 8 and np.all(np.diff(values[: whole.nit + 1]) < 0) and values[-1] < 1e-9
    )

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    jax.effects_barrier()
    count, _ = len(calls) // 2, calls.clear()
    monkeypatch.setattr(slices.ProgressBar, "show", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solve(progress=True)
    jax.effects_barrier()
    assert 0 < len(calls) < count / 4


FIT = """
import jax, jax.numpy as jnp, numpy as np, jaxqn
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
t = np.linspace(0, 1, {0})
fit = jaxqn.least_squares(lambda p: p[0] + p[1] * t**{0} - t, np.ones(2), covariance=True, ftol=1)
print(bool(fit.success), events.count("cache_misses"))
"""


def test_the_persistent_cache_serves_the_solver_to_another_model_in_another_process(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    run = lambda m: subprocess.check_output(
        [sys.executable, "-c", FIT.format(m)],
        cwd=Path(__file__).parents[2],
        env=os.environ | settings,
        text=True,
    ).split()
    first, second = run(5), run(6)
    assert first[0] == "True" and int(first[1]) > 3
    assert second == ["True", "1"]

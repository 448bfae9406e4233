"""Outside jit only the user's function is compiled, and the solve is the one that jit makes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._api import eager, slices
from jaxqn._runtime.progress_bar import ProgressBar
from jaxqn._solver import loop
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
    kinds = lambda result: jax.tree.map(lambda a: (a.shape, a.dtype), result)
    assert jax.tree.structure(found) == jax.tree.structure(known)
    assert jax.tree.leaves(kinds(found)) == jax.tree.leaves(kinds(known))
    assert all(isinstance(a, jax.Array) for a in (found.x, found.fun, found.stderr, found.nit))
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
        assert 0 < len(seen) <= 2 and result.success  # the Jacobian, and the effect of rounding


SPHERE = jaxqn.Constraint(lambda x: x @ x, upper=2)
CLASSES = {
    "bounds": lambda x: jaxqn.minimize(rosenbrock, x, bounds=(-1, 0.7), covariance=True),
    "l1": lambda x: jaxqn.minimize(rosenbrock, x, l1=0.5),
    "robust": lambda x: jaxqn.least_squares(lambda x: x**2 - x[::-1] - 1, x, loss="huber"),
    "sqp": lambda x: jaxqn.minimize(rosenbrock, x, constraints=SPHERE, bounds=(0, 2)),
    "augmented": lambda x: jaxqn.minimize(rosenbrock, x, constraints=SPHERE, method="lbfgs"),
    "newton": lambda x: jaxqn.root(lambda x: x**3 + 3 * x + x[::-1] - 2, x),
    "krylov": lambda x: jaxqn.root(lambda x: x**3 + 3 * x + x[::-1] - 2, x, method="krylov"),
    "fixed point": lambda x: jaxqn.fixed_point(jnp.cos, x),
    "backtracking": lambda x: jaxqn.minimize(rosenbrock, x, line_search=jaxqn.Backtracking()),
} | {
    name: lambda x, name=name: jaxqn.minimize(rosenbrock, x, method=name, max_iter=200)
    for name in METHODS
}


@pytest.mark.parametrize("name", CLASSES)
def test_no_step_on_numpy_widens_float32(name, monkeypatch):
    """With x64 on, as here, nothing else would round a stray float64 down."""
    dtypes, step = set(), loop.step

    def noting(state, objective):
        state = step(state, objective)
        dtypes.update(str(getattr(leaf, "dtype", "")) for leaf in jax.tree.leaves(state))
        return state

    monkeypatch.setattr(loop, "step", noting)
    CLASSES[name](np.array([0.3, 0.1, 0.2, 0.4], np.float32))
    assert "float32" in dtypes and not dtypes & {"float64", "int64"}


@pytest.mark.parametrize("name", sample([*CLASSES][:9], "sqp", "newton"))
def test_the_engines_agree(name):
    x0 = np.array([0.3, 0.1, 0.2, 0.4])
    found, known = CLASSES[name](x0), jax.jit(CLASSES[name])(x0)
    assert found.success and found.status == known.status
    close(*((r.x, r.fun, r.stderr, r.multipliers) for r in (found, known)), 1e-6)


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
    monkeypatch.setattr(eager, "_MOST_EVALUATIONS", 0)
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
    monkeypatch.setattr(ProgressBar, "show", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solve(progress=True)
    jax.effects_barrier()
    assert 0 < len(calls) < count / 4

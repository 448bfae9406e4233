"""`minimize`, `resume`, `init` and `step`, as a user meets them."""

import dataclasses
import functools
import gc
import pickle
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import jaxqn
from jaxqn import Status
from tests.common import METHODS, bowl, close, compilations, positive_definite, rosenbrock

START = jnp.array([-1.2, 1.0])


def test_breast_cancer_fit_matches_scikit_learn_in_few_evaluations():
    X, y = load_breast_cancer(return_X_y=True)

    def loss(p, X, y):
        z = X @ p["w"] + p["b"]
        return jnp.mean(jnp.logaddexp(0, z) - y * z) + 1e-3 / 2 * p["w"] @ p["w"]

    result = jaxqn.minimize(loss, {"w": jnp.zeros(30), "b": 0.0}, (X, y), gtol=1e-6)
    newton = LogisticRegression(C=1e3 / len(y), solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert result.status == Status.CONVERGED
    assert result.nfev <= 150
    close(result.x, {"w": newton.coef_[0], "b": newton.intercept_[0]}, 1e-3)


def test_the_default_learns_the_scales_of_many_variables(dtype):
    unit = jnp.geomspace(1e-3, 1e3, 300)
    fun = lambda x: jnp.sum((x / unit - 1) ** 2) + jnp.sum(jnp.diff(x / unit) ** 2) / 10
    result = jaxqn.minimize(fun, jnp.zeros(300), max_evals=300)
    assert result.success
    close(result.x / unit, np.ones(300), 1e-4)


@pytest.mark.parametrize("method", METHODS)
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


def test_resuming_an_ended_solve_with_new_args_is_a_warm_start():
    centre = jnp.linspace(1, 2, 8)
    first = jaxqn.minimize(bowl, jnp.zeros(8), centre, gtol=1e-8)
    second = jaxqn.resume(bowl, first.state, centre + 0.01)
    close(second.x, centre + 0.01, 1e-7)
    assert second.nfev - first.nfev < first.nfev


def test_a_warm_start_from_a_spent_budget_forgets_the_old_value():
    fun = lambda x, centre: jnp.sum(jnp.array([1, 10, 100]) * (x - centre) ** 2)
    part = jaxqn.minimize(fun, jnp.zeros(3), 1.0, max_iter=3)
    first = jaxqn.resume(fun, part.state, 5.0, warm_start=True, max_evals=1)
    close((first.x, first.fun), (part.x, fun(part.x, 5.0)), 1e-12)
    rest = jaxqn.resume(fun, part.state, 5.0, warm_start=True)
    assert rest.success
    close(rest.x, np.full(3, 5), 1e-9)


def test_the_objective_appears_once_in_one_loop_and_bounds_add_nothing_unless_given():
    fun = lambda x: jnp.sum(jnp.arctan(x) ** 2)
    text = lambda **k: jax.jit(lambda x: jaxqn.minimize(fun, x, **k)).lower(START).as_text()
    plain = text()
    assert plain.count("stablehlo.atan2") + plain.count("chlo.atan ") == 1
    assert plain.count("stablehlo.while") == 1
    assert "callback" not in plain
    assert text(bounds=None) == plain
    assert len(text(bounds=(0, 1))) > len(plain)


@dataclasses.dataclass
class Model:  # unhashable, as dataclasses are
    def loss(self, x, centre):
        return bowl(x, centre)

    __call__ = loss


@pytest.mark.parametrize("kind", ["function", "method", "object", "partial", "jitted"])
def test_new_values_and_a_fresh_equal_method_do_not_recompile(kind):
    model, partial, jitted = Model(), functools.partial(bowl), jax.jit(bowl)

    def solve(i):
        fun = {"function": bowl, "method": model.loss, "object": model, "partial": partial}.get(
            kind, jitted
        )
        options = {"method": jaxqn.LBFGS(memory=4), "gtol": 1e-7 / i, "max_iter": 99 + i}
        return jaxqn.minimize(fun, np.zeros(3), np.full(3, float(i)), **options)

    with compilations() as seen:
        results = [solve(i) for i in range(1, 11)]
    assert len(seen) == 1
    close(results[-1].x, np.full(3, 10), 1e-7)


def test_a_rebound_variable_or_attribute_is_not_served_from_the_cache():
    traces = 0

    def fun(x):
        nonlocal traces
        traces += 1
        return (x - centre) ** 2

    for centre in (1, 1, np.array(2.0), np.array(3.0)):
        close(jaxqn.minimize(fun, 0.0).x, centre, 1e-9)
    assert traces == 3

    class Fit:
        def loss(self, x):
            return (x - self.centre) ** 2

    fit = Fit()
    for fit.centre in (1.0, 2.0):
        close(jaxqn.minimize(fit.loss, 0.0).x, fit.centre, 1e-9)


def test_a_closure_is_freed_after_its_solve():
    fun = lambda x: x**2
    alive = weakref.ref(fun)
    jaxqn.minimize(fun, 1.0)
    del fun
    gc.collect()
    assert alive() is None


def test_aux_static_args_and_a_callers_gradient():
    def fun(x, name, flip):
        f, g = jax.pure_callback(
            lambda x: (
                scipy.optimize.rosen(np.asarray(x)),
                scipy.optimize.rosen_der(np.asarray(x)),
            ),
            (x[0], x),
            x,
        )
        return (f, {name: -x if flip else x}), g

    result = jaxqn.minimize(fun, START, ("at", True), has_aux=True, has_grad=True)
    close(result.x, np.ones(2), 1e-7)
    np.testing.assert_array_equal(result.aux["at"], -result.x)


@pytest.mark.parametrize("method", ["bfgs", "ssbfgs-factored", "lbfgs", "mmsr1"])
def test_the_exact_inverse_hessian_solves_a_quadratic_in_one_step(method):
    matrix = positive_definite(np.random.default_rng(0), 4)
    diagonal = np.arange(1.0, 5)
    A, H0 = {"lbfgs": (np.diag(diagonal), 1 / diagonal), "mmsr1": (5 * np.eye(4), 0.2)}.get(
        method, (matrix, np.linalg.inv(matrix))
    )
    fun = lambda x: x @ A @ x / 2 - x.sum()
    result = jaxqn.minimize(fun, jnp.zeros(4), method=method, hess_inv0=H0, gtol=1e-12)
    assert (result.status, result.nit, result.nfev) == (Status.CONVERGED, 1, 2)
    close(result.hess_inv(), np.linalg.inv(A), 1e-10)
    close(result.hess_inv_product(jnp.ones(4)), result.x, 1e-10)


def test_the_last_steps_at_rounding_level_do_not_spoil_the_inverse_hessian():
    A = positive_definite(np.random.default_rng(1), 3)
    result = jaxqn.minimize(lambda x: x @ A @ x / 2 - x.sum(), jnp.zeros(3), method="bfgs")
    close(result.hess_inv(), np.linalg.inv(A), 0.05)


def test_history_under_jit_with_a_traced_budget():
    solve = jax.jit(lambda k: jaxqn.minimize(rosenbrock, START, history=True, max_iter=k))
    result, shorter = solve(9), solve(4)
    fun, grad_norm, step = result.history
    close((fun[0], grad_norm[0], fun[4]), (24.2, 215.6, shorter.fun), 1e-12)
    assert (np.diff(fun[:10]) < 0).all()
    assert (step[1:10] > 0).all()
    assert (fun[9:] == result.fun).all()
    assert (step[10:] == 0).all()


def test_each_tolerance_stops_where_it_says():
    fun, x0 = lambda x: 1 + jnp.sum((x - 3) ** 4), jnp.linspace(0, 1, 50)
    solve = functools.partial(jaxqn.minimize, fun, x0, history=200)
    result = solve(gtol=1e-3, norm=2)
    assert np.linalg.norm(result.grad) <= 1e-3 < result.history.grad_norm[result.nit - 1]
    result = solve(gtol=0.0, ftol=1e-4)
    gains = -np.diff(result.history.fun[: result.nit + 1]) / result.history.fun[1 : result.nit + 1]
    assert gains[-1] <= 1e-4 < gains[:-1].min()
    result = solve(gtol=0.0, xtol=1e-2)
    assert result.status == Status.CONVERGED
    assert 1e-3 < np.abs(result.x - 3).max() < 0.5


def test_progress_shows_a_bar(capsys):
    result = jaxqn.minimize(rosenbrock, START, progress=True)
    jax.effects_barrier()
    assert f"jaxqn: {result.nit}it" in capsys.readouterr().err
    starts = jnp.stack([START] * 3)
    jaxqn.multistart(rosenbrock, starts, progress=True)
    jax.vmap(lambda x: jaxqn.minimize(rosenbrock, x, progress=True))(starts)
    jax.effects_barrier()
    assert capsys.readouterr().err.count("3/3") >= 2


def test_a_result_prints_a_short_summary():
    text = repr(jaxqn.minimize(lambda p: rosenbrock(p["w"]), {"w": jnp.zeros(500)}, max_iter=3))
    assert "FAILURE, MAX_ITER" in text
    assert "Raise max_iter" in text
    assert len(text) < 400
    held = repr(jaxqn.minimize(lambda x: x[0] + x[1] ** 2, jnp.ones(2), bounds=(0, 2)))
    assert "max|projected grad| = 0" in held
    assert len({status.message for status in Status}) == len(Status)

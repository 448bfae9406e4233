"""Derivatives through a solve, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads

import jaxqn
from tests.common import METHODS, bowl, close, rosenbrock, sample

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(12, 4)), RNG.normal(size=12)
SOLVERS = [jaxqn.Implicit(direct=True), jaxqn.Implicit(direct=False)]


def ridge(w, penalty):
    residual = A @ w - B
    return residual @ residual + penalty * w @ w, {"fit": residual @ residual, "count": 3}


def closed_form(penalty):
    w = jnp.linalg.solve(A.T @ A + penalty * jnp.eye(4), A.T @ B)
    f, aux = ridge(w, penalty)
    return w, f, aux["fit"]


def solved(penalty, **options):
    result = jaxqn.minimize(ridge, jnp.zeros(4), penalty, has_aux=True, **options)
    return result.x, result.fun, result.aux["fit"]


@pytest.mark.parametrize("implicit", sample(SOLVERS, SOLVERS[0]))
@pytest.mark.parametrize(
    "derivative",
    [
        jax.jacfwd,
        jax.jacrev,
        lambda f: jax.hessian(jax.jit(f)),
        lambda f: jax.jacrev(jax.jacrev(f)),
        lambda f: lambda t: jax.vmap(jax.jacrev(f))(t * jnp.arange(1, 4)),
        lambda f: jax.jacrev(lambda t: jax.vmap(f)(t * jnp.arange(1, 4))),
    ],
)
@pytest.mark.one_quick_case
def test_x_fun_and_aux_match_the_closed_form(derivative, implicit):
    actual = jax.jit(derivative(lambda t: solved(t, implicit=implicit)))(0.7)
    close(actual, jax.jit(derivative(closed_form))(0.7), 1e-7)


@pytest.mark.parametrize("method", sample(METHODS, "lbfgs", "mmsr1"))
@pytest.mark.exhaustive
def test_every_method(method):
    slope = jax.jit(jax.grad(lambda t: solved(t, method=method, implicit=SOLVERS[1])[0].sum()))(0.7)
    close(slope, jax.grad(lambda t: closed_form(t)[0].sum())(0.7), 1e-6)


@pytest.mark.exhaustive
def test_finite_differences_to_second_order():
    fun = lambda x, t: jnp.sum(jnp.exp(t * x) + x**2) + jnp.prod(x) / 5
    solve = jax.jit(lambda t: jaxqn.minimize(fun, jnp.zeros(3), t).x)
    check_grads(solve, (jnp.array([0.5, 1, -2]),), order=2)


def test_a_closure_over_a_tracer_and_the_start():
    solve = lambda y, x0: jaxqn.minimize(lambda x: x @ x - x @ y, x0).x
    by_y, by_start = jax.jacrev(solve, (0, 1))(jnp.ones(3), jnp.zeros(3))
    close((by_y, by_start), (np.eye(3) / 2, np.zeros((3, 3))), 1e-12)


@pytest.mark.exhaustive
def test_no_field_is_silently_wrong():
    def fields(t):
        r = jaxqn.minimize(lambda x: (x - t) ** 2 + t**2, 0.3, history=3)
        return (r.fun, r.state.fun, r.state.x, r.grad), (r.hess_inv()[0, 0], r.history.fun[0])

    right, undefined = jax.jit(jax.jacfwd(fields))(1.0)
    close(right, (2, 2, 1, 0), 1e-9)
    assert np.isnan(undefined).all()
    assert np.isnan(jax.jit(jax.grad(lambda t: fields(t)[1][0]))(1.0))


def test_complex_parameters_and_variables():
    solve = lambda c: jaxqn.minimize(lambda z: ((z - c * c) * jnp.conj(z - c * c)).real, 1 + 0j).x
    close(jax.jvp(solve, (0.5 + 1j,), (1j,))[1], 2 * (0.5 + 1j) * 1j, 1e-9)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.one_quick_case
def test_a_failed_solve_or_linear_solve_gives_nan(mode):
    assert np.isnan(jnp.hstack(jax.jit(mode(lambda t: solved(t, max_iter=1)))(0.7))).all()
    short = jaxqn.Implicit(direct=False, max_iter=1)
    dx, df, _ = jax.jit(mode(lambda t: solved(t, method="mmsr1", implicit=short)))(0.7)
    assert np.isnan(dx).all()
    close(df, jax.grad(lambda t: closed_form(t)[1])(0.7), 1e-7)  # f needs no linear solve


@pytest.mark.exhaustive
def test_a_truncated_solve_can_be_differentiated_on_request():
    lenient = jaxqn.Implicit(require_success=False)
    dx = jax.jacfwd(lambda t: solved(t, max_iter=6, implicit=lenient)[0])(0.7)
    close(dx, jax.jacfwd(closed_form)(0.7)[0], 1e-3)


@pytest.mark.exhaustive
def test_a_failed_lane_does_not_spoil_the_gradient_of_the_others():
    starts = jnp.array([[0.0, 0], [jnp.nan, 0], [1, 1]])

    def masked(c):
        runs = jax.vmap(lambda x0: jaxqn.minimize(bowl, x0, c))(starts)
        return jnp.sum(jnp.where(runs.success, runs.x[:, 0] + runs.fun, 0))

    close(jax.jit(jax.grad(masked))(jnp.ones(2) * 2), np.array([2, 0]), 1e-9)
    best = lambda c: jaxqn.multistart(bowl, starts, c).best.x
    close(jax.jit(jax.jacrev(best))(jnp.ones(2) * 2), np.eye(2), 1e-9)


@pytest.mark.parametrize("implicit", sample(SOLVERS, SOLVERS[0]))
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.one_quick_case
def test_directions_that_f_ignores_do_no_harm(mode, implicit):
    def fitted(target):
        fun = lambda p: -target @ jax.nn.log_softmax(p["logits"])
        p = jaxqn.minimize(fun, {"logits": jnp.zeros(3), "unused": 1.0}, implicit=implicit).x
        return jax.nn.softmax(p["logits"]) + p["unused"]

    target = jnp.array([1.0, 2, 4])
    close(jax.jit(mode(fitted))(target), mode(lambda t: t / t.sum())(target), 1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x, t: x[0] ** 4 - t * x[0] + x[1] ** 2,
        lambda x, t: (x[0] - t) ** 4 + x[1] ** 2,
        lambda x, t: (x[0] + x[1] - t) ** 4 + (x[0] - x[1]) ** 2,
    ],
)
@pytest.mark.one_quick_case
def test_a_singular_hessian_gives_nan(fun, mode):
    assert np.isnan(jax.jit(mode(lambda t: jaxqn.minimize(fun, jnp.zeros(2), t).x[0]))(0.0))


@pytest.mark.exhaustive
def test_a_million_variables_take_memory_for_forty_vectors_whatever_the_budget():
    n = 10**6

    def slope(t, max_iter):
        fun = lambda x: jnp.sum((x - 1) ** 2) + t * jnp.sum(jnp.diff(x, prepend=0, append=0) ** 2)
        solve = jaxqn.minimize(fun, jnp.zeros(n), method="mmsr1", gtol=1e-9, max_iter=max_iter)
        return solve.x[0]

    programs = [
        jax.jit(jax.grad(slope), static_argnums=1).lower(0.1, k).compile() for k in (100, 10**5)
    ]
    sizes = [program.memory_analysis().temp_size_in_bytes / (8 * n) for program in programs]
    assert sizes[0] == sizes[1] < 40
    first = lambda t: scipy.linalg.solve_toeplitz(np.r_[1 + 2 * t, -t, np.zeros(98)], np.ones(100))[
        0
    ]
    close(programs[0](0.1), (first(0.1 + 1e-6) - first(0.1 - 1e-6)) / 2e-6, 1e-6)


def unrolled(fun, x0, theta, steps, **options):
    state = jaxqn.init(fun, x0, theta, **options)
    return jax.lax.scan(lambda s, _: (jaxqn.step(fun, s, theta), None), state, length=steps)[0].x


@pytest.mark.exhaustive
def test_reverse_mode_through_steps_from_the_solution_is_finite():
    a = jnp.array([1.0, 2.0])
    gradient = jax.jit(
        jax.grad(lambda b: unrolled(lambda x, b: jnp.sum((x - b) ** 2), a, b, 5).sum())
    )
    assert np.isfinite(gradient(a)).all()


@pytest.mark.parametrize(
    ("method", "dtype_"),
    [
        ("auto", "float32"),
        ("lbfgs", "float64"),
        ("lbfgs-adaptive", "float32"),
        ("mmsr1", "float64"),
    ],
)
@pytest.mark.exhaustive
def test_reverse_mode_through_steps_past_convergence(method, dtype_):
    c = jnp.array([1.0, -0.5, 0.0], dtype_)
    gradient = jax.jit(
        jax.grad(lambda c: unrolled(bowl, jnp.ones_like(c) * 2, c, 150, method=method).sum())
    )
    close(gradient(c), np.ones(3), 1e-2)


@pytest.mark.exhaustive
def test_reverse_mode_through_a_few_steps_is_the_derivative_of_those_steps():
    path = jax.jit(lambda t: unrolled(lambda x, t: rosenbrock(x * t), jnp.array([-1.2, 1]), t, 6))
    close(jax.jit(jax.jacrev(path))(1.1), (path(1.1 + 1e-6) - path(1.1 - 1e-6)) / 2e-6, 1e-5)

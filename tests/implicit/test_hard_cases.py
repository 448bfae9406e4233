"""Derivatives where the Hessian is singular, badly scaled or out of JAX's reach."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxqn
from benchmarks.audits import sensitivity
from tests.common import close, sample

MODES = [jax.jacrev, jax.jacfwd]


def solution(fun, x0, *args, direct=None, **options):
    return jaxqn.minimize(fun, x0, args, implicit=jaxqn.Implicit(direct=direct), **options).x


@pytest.mark.parametrize("setting", sample([6, 2, 4], 6))
@pytest.mark.one_quick_case
@pytest.mark.optimized
def test_a_sample_of_the_audit(setting, dtype):
    few = sensitivity.SETTINGS[setting]._replace(cases=25)
    # Beyond eps·κ = 1, rounding can make a weak valley the same function as a symmetry.
    rows = [row[1:] for row in sensitivity.errors("jaxqn", dtype, few) if row[1] < 1]
    verdicts = [sensitivity.verdict(*row) for row in rows]
    assert "wrong" not in verdicts
    assert verdicts.count("NaN, resolved") <= 2  # as in float64 with setting 4; 0.8% of all
    assert verdicts.count("right") >= 20


@pytest.mark.parametrize(("precision", "setting", "seed"), [("float64", 6, 95), ("float32", 7, 33)])
@pytest.mark.exhaustive
def test_a_weak_direction_beside_a_rotation_is_not_dropped_with_it(precision, setting, seed):
    one = sensitivity.SETTINGS[setting]._replace(cases=1, mode="forward")
    ((_, *row),) = sensitivity.errors("jaxqn", precision, one, seed)
    assert sensitivity.verdict(*row) != "wrong"


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.exhaustive
def test_an_active_bound_with_coupled_variables(direct):
    A = jnp.array([[6.0, -3, -6], [-3, 7, 8], [-6, 8, 13]])
    fun = lambda x, b: x @ A @ x / 2 - b @ x
    solve = lambda b: solution(fun, jnp.ones(3), b, bounds=(0, None), direct=direct)
    found = jax.jit(jax.jacrev(solve))(jnp.array([3.0, 1, 4]))
    close(found, np.array([[13, 0, 6], [0, 0, 0], [6, 0, 6]]) / 42, 1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize("direct", [True, False])
def test_unused_variables_between_used_ones(direct, dtype):
    used, root = np.array([0, 2, 3, 5]), np.random.default_rng(0).normal(size=(6, 4))
    A, expected = (root.T @ root).astype(dtype), np.zeros((6, 4))
    expected[used] = np.linalg.inv(A)
    fun = lambda x, b: x[used] @ A @ x[used] / 2 - b @ x[used]
    solve = lambda b: solution(fun, jnp.ones(6), b, direct=direct)
    close(jax.jit(jax.jacrev(solve))(jnp.ones(4)), expected, 1e-4)


@pytest.mark.exhaustive
@pytest.mark.optimized
@pytest.mark.parametrize("direct", [True, False])
def test_a_free_rotation(direct, dtype):
    sides = lambda x: jnp.linalg.norm(x - jnp.roll(x, 1, axis=0), axis=1)
    energy = lambda x, L: jnp.sum((sides(x) - jnp.array([1, 1, L])) ** 2)
    third = lambda L, x0: sides(solution(energy, x0, L, direct=direct))[2]
    starts = np.random.default_rng(0).normal(size=(50, 3, 3)).astype(dtype)
    starts[0] = [[0, 0, 0], [1, 0, 0], [0, 1, 0]]
    slopes = jax.jit(jax.vmap(jax.grad(third)))
    close(slopes(np.full(50, 1.5, dtype), starts), np.ones(50), 1e-3)

    # From a start in the plane the heights have next to no curvature, and float32 may give up.
    lengths = np.linspace(0.3, 1.9, 400, dtype=dtype).reshape(8, 50)
    found = np.concatenate([slopes(some, starts[[0] * 50]) for some in lengths])
    assert np.isnan(found).mean() <= (0.01 if dtype == "float32" else 0)
    close(found[~np.isnan(found)], 1, 1e-3)


@pytest.mark.exhaustive
def test_scaled_variables(dtype):
    w = jnp.logspace(0, 6, 300)
    solve = lambda t: solution(lambda x: jnp.sum(w * (x - t) ** 2), jnp.zeros(300))
    close(jax.jit(jax.jacfwd(solve))(2.0), np.ones(300), 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("direct", [True, False])
def test_a_weak_direction_is_not_dropped(direct, dtype):
    t = np.linspace(0, 1, 50)
    A = np.vander(t, 6)
    fun = lambda w, y: jnp.sum((A.astype(dtype) @ w - y) ** 2)
    first = lambda y: solution(fun, jnp.zeros(6), y, direct=direct)[0]
    found = jax.jit(jax.grad(first))(jnp.sin(3 * t))[0]
    if dtype == "float64" or not np.isnan(found):
        close(found, np.linalg.pinv(A)[0, 0], 1e-2 if dtype == "float32" else 1e-7)


@pytest.mark.exhaustive
def test_a_line_against_years(dtype):
    years = np.arange(1990.0, 2025)
    fun = lambda p, y: jnp.sum((p[0] + p[1] * years.astype(dtype) - y) ** 2)
    found = jax.jit(jax.grad(lambda y: solution(fun, jnp.zeros(2), y)[1]))(jnp.sin(years))
    close(found * 1e3, np.linalg.pinv(np.vander(years, 2))[0] * 1e3, 1e-2)


@pytest.mark.parametrize(("outer", "inner"), list(itertools.product(MODES, MODES)))
@pytest.mark.exhaustive
def test_a_failure_is_nan_at_second_order(outer, inner):
    def failed(t):
        result = jaxqn.minimize(lambda x: (x - t) ** 4 + jnp.exp(x), 0.0, max_iter=1)
        return jnp.array([result.x, result.fun])

    assert np.isnan(jax.jit(outer(inner(failed)))(3.0)).all()


@pytest.mark.exhaustive
def test_within_gtol_of_a_bound(dtype):
    solve = lambda t, low: solution(lambda x: (x - t) ** 2, 1e-6, bounds=(low, None), gtol=1e-5)
    close(jax.jit(jax.grad(solve, (0, 1)))(-1.0, 0.0), (0, 1), 1e-6)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.exhaustive
def test_an_infinite_slope_at_a_bound(mode):
    fun = lambda x, t: jnp.sqrt(x[0]) + (x[1] - t) ** 2
    solve = lambda t: solution(fun, jnp.array([0.2, 2.2]), t, bounds=(0, None))
    close(jax.jit(mode(solve))(2.0), np.array([0, 1]), 1e-9)


@pytest.mark.exhaustive
def test_direct_and_iterative_solves_move_a_singular_answer_alike():
    units = jnp.array([1e-2, 1, 30])
    fun = lambda x, t: -t @ jax.nn.log_softmax(x / units)
    slope = lambda direct: jax.jacfwd(lambda t: solution(fun, 0 * units, t, direct=direct) / units)
    close(*(jax.jit(slope(direct))(jnp.array([1.0, 2, 4])) for direct in (True, False)), 1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", MODES)
def test_a_repeated_column_with_the_iterative_solve(mode):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(40, 9, 5)), rng.normal(size=(40, 9))
    A[..., 1] = A[..., 0]
    misfit = lambda x, A, b: jnp.sum((A @ x - b) ** 2)
    fit = lambda b, A: A @ solution(misfit, jnp.zeros(5), A, b, direct=False)
    close(jax.jit(jax.vmap(mode(fit)))(b, A), A @ np.linalg.pinv(A, 1e-10), 1e-6)


def decay_misfit(k, y):
    return (odeint(lambda u, _, k: -k * u, 1.0, jnp.array([0.0, 1]), k)[1] - y) ** 2 + y**2


@pytest.mark.exhaustive
@pytest.mark.parametrize("batched", [False, True])
def test_an_objective_with_only_reverse_mode(batched):
    def fitted(y):
        if batched:
            result = jaxqn.multistart(decay_misfit, jnp.array([0.3, 1.0]), y).best
        else:
            result = jaxqn.minimize(decay_misfit, 1.0, y)
        return result.x, result.fun

    close(jax.jit(jax.jacrev(fitted))(0.5), (-2, 1), 1e-5)


@jax.custom_vjp
def host_cosh(x):
    return jax.pure_callback(np.cosh, x, x, vmap_method="expand_dims")


host_cosh.defvjp(
    lambda x: (host_cosh(x), jax.pure_callback(np.sinh, x, x, vmap_method="expand_dims")),
    lambda slope, c: (slope * c,),
)


def test_fun_needs_no_second_derivative_and_x_says_that_it_does():
    solve = lambda t: jaxqn.minimize(lambda x: host_cosh(x) - t * x, 0.0)
    close(jax.jit(jax.grad(lambda t: solve(t).fun))(2.0), -np.arcsinh(2), 1e-9)
    with pytest.raises(TypeError, match="second derivative of fun.*only result.fun"):
        jax.jit(jax.grad(lambda t: solve(t).x))(2.0)


@pytest.mark.exhaustive
def test_a_parameter_that_jax_cannot_differentiate_is_named():
    fun = lambda x, t: (x - jax.pure_callback(np.cosh, t, t)) ** 2
    with pytest.raises((TypeError, ValueError), match="custom_jvp"):
        jax.grad(lambda t: jaxqn.minimize(fun, 0.0, t).fun)(jnp.array(2.0))


@pytest.mark.exhaustive
def test_a_custom_rule_may_close_over_args():
    def fun(x, t):
        square = jax.custom_jvp(lambda x: (x - t) ** 2)
        square.defjvps(lambda dx, _, x: 2 * (x - t) * dx)
        return square(x)

    close(jax.jit(lambda t: solution(fun, 0.0, t))(3.0), 3, 1e-9)

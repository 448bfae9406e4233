"""Constrained solves. Most share one size, and so one compiled solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxqn
from benchmarks.audits import built
from benchmarks.problems import large_constrained
from jaxqn import Constraint, Status
from tests.common import close, compilations, sample

V = np.array([3.0, 4.0, 12.0])
X0 = np.array([0.3, -0.2, 0.5])
METHODS = sample(["auto", "lbfgs"], "auto")


def distance(x):
    return jnp.sum((x - V) ** 2) / 2


def ball(radius=1.0):
    return Constraint(lambda x: jnp.sum(x * x), upper=radius**2)


def solve(fun, x0, rows, lower, upper, bounds=(-100, 100), **options):
    """With three rows, of which those left out are open."""
    c = lambda x: jnp.pad(jnp.hstack(rows(x)), (0, 3 - len(lower)))
    sides = (lower, -np.inf), (upper, np.inf)
    limits = (np.r_[side, [end] * (3 - len(side))] for side, end in sides)
    x0, constraints = np.array(x0, float), Constraint(c, *limits)
    return jaxqn.minimize(fun, x0, constraints=constraints, bounds=bounds, **options)


@pytest.mark.parametrize("dtype", sample(["float32", "float64"], "float32"))
def test_built_problems_are_solved_and_differentiated(dtype):
    success, right, agrees, wrong, _ = built.audit(range(200), dtype)
    assert not np.any(success & ~right)
    assert not np.any(wrong)
    assert np.mean(success) >= 0.97
    assert np.mean(agrees) >= 0.9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("x0", [[1, 1, 1] / np.sqrt(3), [0, 0, 0], [1, 0, 0], [0, 1, 0]])
def test_a_symmetric_start_on_a_sphere_is_left(x0, method):
    Q = np.diag([2.0, 2, 2]) + 1 if all(x0) else np.diag([3.0, 2, 1])
    result = solve(lambda x: x @ Q @ x, x0, lambda x: [x @ x], [1], [1], method=method)
    assert result.success
    close([result.fun, result.multipliers[0][0]], [np.linalg.eigvalsh(Q)[0]] * 2, 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_maximum_on_a_weakly_active_row_is_left(method):
    rows = lambda x: [x[0] + x[1], x[0] + x[1], x[2]]
    f = lambda x: (x[0] - x[1]) ** 2 - (x[0] + x[1]) ** 2
    result = solve(f, [0, 0, 0], rows, [0, -np.inf, 0], [np.inf, 2, 0], method=method)
    close(result.x, np.array([1, 1, 0]), 1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_two_balls_apart_are_infeasible(unit, method):
    units = np.full(3, unit)
    rows = lambda x: [units @ (x - np.array([c, 0, 0])) ** 2 for c in (-2, 2)]
    result = solve(distance, X0, rows, [-np.inf] * 2, [unit] * 2, method=method)
    assert result.status == Status.INFEASIBLE
    assert "constraint 0 at [" in str(result)
    if method == "auto":
        close(result.violation / unit, 3, 1e-6)
        assert result.nfev < 100


@pytest.mark.parametrize("method", METHODS)
def test_three_forms_of_one_sphere(method):
    rows = lambda x: [x @ x, jnp.linalg.norm(x), 2 * x @ x]
    result = solve(distance, X0, rows, [1, 1, 2], [1, 1, 2], method=method)
    assert result.success
    close(result.x, V / 13, 1e-7)
    close(result.multipliers[0] @ np.array([2, 1, 4]), -12, 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_nan_at_a_trial_is_stepped_back_from(method):
    f = lambda x: jnp.sum(x * jnp.log(x)) + V @ x
    result = solve(f, [0.9, 0.05, 0.05], lambda x: [x.sum()], [1], [1], method=method)
    assert result.success
    close(result.x, jax.nn.softmax(-V), 1e-7)


def test_failures_have_their_statuses():
    rows, free = lambda x: [x[0] - x[1]], (-np.inf, np.inf)
    assert solve(lambda x: -x[0], X0, rows, [0], [0], free).status == Status.UNBOUNDED
    assert solve(lambda x: 1 + jnp.exp(-x[0]), X0, rows, [0], [0], free).status == Status.DIVERGED
    result = solve(distance, X0, lambda x: [x[0], jnp.log(x[1])], [0, 0], [1, 1])
    assert result.status == Status.NON_FINITE
    assert "constraint 0 at [1]" in result.message
    assert solve(distance, X0, rows, [500], [600]).status == Status.INFEASIBLE


@pytest.mark.parametrize("method", METHODS)
def test_no_point_outside_the_bounds_is_evaluated(method):
    seen = []

    def rows(x):
        jax.debug.callback(seen.append, x)
        return [x @ x]

    result = solve(distance, [-5, 9, 9], rows, [1], [1], (0.3, 0.8), method=method)
    jax.effects_barrier()
    assert len(seen) >= result.nfev
    assert 0.3 <= np.min(seen) <= np.max(seen) <= 0.8
    close(result.x, np.array([0.36, 0.48, 0.8]), 1e-7)


def test_a_new_model_of_the_same_size_compiles_only_itself():
    solve(distance, X0, lambda x: [x @ x], [1], [1])
    with compilations() as seen:
        assert solve(lambda x: jnp.cosh(x).sum(), X0, lambda x: [x[0] ** 3], [2], [3]).success
    assert len(seen) == 2  # f and the constraint


@pytest.mark.parametrize("method", METHODS)
def test_resuming_takes_the_same_steps_and_sees_new_limits(method):
    seen = []
    watched = {"callback": seen.append, "history": 500, "method": method}
    whole = jaxqn.minimize(distance, X0, constraints=ball(), **watched)
    assert len(seen) == whole.nit
    close(whole.history.fun[-1], 72, 1e-8)
    part = jaxqn.minimize(distance, X0, constraints=ball(), max_evals=3, method=method)
    assert (part.status, part.nfev) == (Status.MAX_EVALS, 3)
    rest = jaxqn.resume(distance, part.state, constraints=ball())
    assert rest.nfev == whole.nfev
    close(rest.x, whole.x, 1e-12)
    for state in (part.state, whole.state):
        close(jaxqn.resume(distance, state, constraints=ball(2.0)).x, 2 * V / 13, 1e-7)
    with pytest.raises(ValueError, match="same constraints"):
        jaxqn.resume(distance, part.state)


@pytest.mark.parametrize("method", sample(["auto", "lbfgs"]))
@pytest.mark.parametrize(
    "options",
    [{"check": False}, {"gtol": 1e-9}, {"max_step": 0.05}, {"hess_inv0": 2.0}, {"xtol": 1e-9}],
    ids=str,
)
def test_options(options, method):
    result = jaxqn.minimize(distance, X0, constraints=ball(), method=method, **options)
    assert result.success
    close(result.x, V / 13, 1e-7)


@pytest.mark.exhaustive
def test_steps_of_ones_own():
    state = jaxqn.init(distance, X0, constraints=ball())
    while not state.done:
        state = jaxqn.step(distance, state, constraints=ball())
    close(state.x, V / 13, 1e-9)


def test_pytrees_args_aux_and_fixed_entries():
    fun = lambda p, v: (jnp.sum((p["a"] - v) ** 2) + p["b"] ** 2, p["a"].sum())
    rows = lambda p, v: {"sum": p["a"].sum() + p["b"], "each": p["a"]}
    constraint = Constraint(rows, {"sum": 1.0}, {"sum": 1.0, "each": np.array([9, 9, 5])})
    x0, fixed = {"a": np.array([2.0, 0, 0]), "b": 0.0}, {"a": np.array([True, False, False])}
    result = jaxqn.minimize(fun, x0, V, constraints=constraint, fixed=fixed, has_aux=True)
    close((result.x, result.aux), ({"a": np.array([2, -1, 5]), "b": -5}, 6), 1e-9)
    close(result.multipliers, [{"sum": -10, "each": np.array([0, 0, -4])}], 1e-8)


@pytest.mark.exhaustive
def test_multistart_ranks_feasible_runs_first():
    # Left of 0 the row has a local maximum short of its limit, where f is far lower.
    rows = Constraint(lambda x: x - (x**2 - 4) ** 2 / 4, lower=0.0)
    starts = np.array([-2.5, -2, 2.5, 2])
    found = jaxqn.multistart(lambda x: x, starts, constraints=rows, max_iter=0)
    assert (found.best.x, found.best.violation) == (2, 0)
    close(found.runs.violation, np.array([3.765625, 2, 0, 0]), 1e-12)
    assert jaxqn.multistart(lambda x: x, starts, constraints=rows).best.success
    assert found.runs.multipliers[0].shape == (4,)


SCIPYS = [
    {"type": "ineq", "fun": lambda x, a: a - x @ x, "args": (4.0,)},
    scipy.optimize.LinearConstraint([[1, 1, 1]], 1, 2),
    scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[0, 0, 1.0]]), ub=1.9),
    scipy.optimize.NonlinearConstraint(lambda x: [x[0] ** 3, x[1]], [-1, -np.inf], 5),
]


def test_scipys_constraints():
    f, tight = lambda x: np.sum((x - V) ** 2) / 2, {"ftol": 1e-14}
    expected = scipy.optimize.minimize(f, X0, constraints=SCIPYS, method="SLSQP", options=tight).x
    close(jaxqn.minimize(distance, X0, constraints=SCIPYS, method="SLSQP").x, expected, 1e-6)
    result = scipy.optimize.minimize(f, X0, constraints=SCIPYS, method=jaxqn.compat.scipy_method)
    assert result.success
    assert result.maxcv < 1e-12
    close(result.x, expected, 1e-6)


@pytest.mark.parametrize(
    ("make", "match"),
    [
        (lambda: Constraint(jnp.sum, 2, 1), "lower ≤ upper"),
        (lambda: Constraint(jnp.sum, [0, 2], 1), "lower ≤ upper"),
        (lambda: Constraint(jnp.sum, np.nan), "lower ≤ upper"),
        (lambda: Constraint(jnp.sum), "either"),
        (lambda: Constraint(jnp.sum, 0, equals=1), "either"),
        (lambda: Constraint(np.eye(3), 0), "lambda x: A @ x"),
        (lambda: Constraint(lambda x: x, np.zeros(2)), "limits of constraint 0"),
        (lambda: Constraint(lambda x: x.sum() > 0, 0), "no comparison"),
        (lambda: jnp.sum, "must be a jaxqn.Constraint"),
        (lambda: {"type": "le", "fun": jnp.sum}, '"eq" or "ineq"'),
        (lambda: scipy.optimize.LinearConstraint(np.eye(2), 0, 1), "2 columns for 3"),
    ],
)
def test_bad_input_is_explained(make, match):
    with pytest.raises((TypeError, ValueError), match=match):
        jaxqn.minimize(distance, X0, constraints=make())


@pytest.mark.parametrize("case", sample(["simplex", "control"], "simplex"))
def test_a_large_problem_and_its_gradient(case):
    solve, data, x, pull = getattr(large_constrained, case)(2000 if case == "simplex" else 210)
    w = np.random.default_rng(0).normal(size=x.size)
    answer = lambda data: ((result := solve(data)).x @ w, result)
    gradient, result = jax.jit(jax.grad(answer, has_aux=True))(data)
    assert result.success
    close(result.x / np.abs(x).max(), x / np.abs(x).max(), 1e-6)
    close(gradient / np.abs(pull(w)).max(), pull(w) / np.abs(pull(w)).max(), 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_no_dtype_or_rank_is_promoted(method):
    def answer(limit):
        f, rows = lambda x: jnp.sum((x - 2) ** 2), Constraint(lambda x: x @ x, upper=limit)
        options = {"bounds": (0, 5), "constraints": rows, "covariance": True, "method": method}
        return jaxqn.multistart(f, jnp.ones((2, 3), "float32"), **options).best.x[0]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.grad(answer), jnp.float32(2)).dtype == np.float32


def test_a_wrong_gradient_ends_in_a_failure_and_not_in_endless_checks():
    for x0 in np.random.default_rng(0).normal(size=(20, 3)):
        wrong = lambda x: 2 * jax.lax.stop_gradient(distance(x)) - distance(x)
        result = solve(wrong, x0, lambda x: [x.sum()], [1], [1], max_evals=3000)
        assert result.status == Status.LINE_SEARCH_FAILED

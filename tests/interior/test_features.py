"""The interior-point method with each option, against SQP or a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxqn
from benchmarks.audits import constrained as audits
from jaxqn import Constraint, Status
from tests.common import close, enable_x64, sample

N = 60
T = np.linspace(0, 1, N)
Y = np.sin(5 * T) + np.random.default_rng(0).normal(size=N) / 5
RISING = Constraint(lambda x, *_: jnp.diff(x) + x[1:] ** 2 / 20, lower=0.0)


def misfit(x):
    return jnp.sum((x - Y) ** 2 + x**4 / 10)


def by_sqp(constraint):
    return Constraint(constraint.fun, *constraint.limits, sparsity=False)


def both(solve, fun, constraint=RISING, **options):
    """By each method."""
    pair = [
        solve(fun, np.zeros(N), constraints=rows, **options)
        for rows in (constraint, by_sqp(constraint))
    ]
    assert all(r.success for r in pair)
    assert "interior-point" in str(pair[0]) and "SQP" in str(pair[1])
    close(pair[0].x, pair[1].x, 1e-7)
    return pair


def test_fixed_entries_bounds_multipliers_and_the_covariance():
    fixed = np.arange(N) == 40
    ours, theirs = both(jaxqn.minimize, misfit, bounds=(-0.5, 0.6), fixed=fixed, covariance=True)
    assert ours.x[40] == 0 and np.array_equal(ours.active, theirs.active)
    close((ours.multipliers, ours.covariance), (theirs.multipliers, theirs.covariance), 1e-6)
    close(ours.hess_inv(), ours.covariance, 1e-6)


@pytest.mark.parametrize("loss", sample(["linear", "cauchy"], "linear"))
def test_a_fit_and_its_errors(loss):
    residuals = lambda x: jnp.append(jnp.sinh(x) - Y, jnp.diff(x) / 3)
    ours, theirs = both(jaxqn.least_squares, residuals, loss=loss, covariance=True)
    close(ours.covariance, theirs.covariance, 1e-7)


def test_a_variable_that_the_data_leave_open_has_no_finite_error():
    residuals = lambda x: jnp.tile(x[2:] - Y[2:], 2)
    rows = Constraint(lambda x: jnp.append(x[0] - x[1], x[2::2] - x[3::2]), equals=0.0)
    fit = jaxqn.least_squares(residuals, np.zeros(N), constraints=rows, covariance=True)
    assert "interior-point" in str(fit) and np.array_equal(np.isinf(fit.stderr), np.arange(N) < 2)


def test_it_keeps_within_bounds_and_max_step_and_can_be_stopped_and_resumed():
    seen, accepted = [], [np.zeros(N)]

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return misfit(x)

    options = {"bounds": (0.0, 0.4), "constraints": RISING}
    whole = jaxqn.minimize(fun, np.zeros(N), **options)
    assert whole.success and np.min(seen) >= 0 and np.max(seen) <= 0.4
    part = jaxqn.minimize(fun, np.zeros(N), callback=lambda now: now.nit >= 3, **options)
    rest = jaxqn.resume(fun, part.state, constraints=RISING)
    assert part.status == Status.STOPPED and rest.nit == whole.nit
    assert np.array_equal(rest.x, whole.x)
    watch = lambda now: accepted.append(np.array(now.x))
    slow = jaxqn.minimize(misfit, np.zeros(N), max_step=0.05, callback=watch, **options)
    assert slow.success and np.abs(np.diff(accepted[1:], axis=0)).max() <= 0.05 + 1e-12
    close(slow.x, whole.x, 1e-10)


@pytest.mark.parametrize("derivative", ["exact", "by a callback"])
def test_a_dense_hessian_is_used_in_products(derivative, dtype):
    n, rng = 300, np.random.default_rng(0)
    B, y = (
        rng.normal(size=(n + 50, n)).astype(dtype) / n**0.5,
        rng.normal(size=n + 50).astype(dtype),
    )
    fun, A = lambda x: jnp.sum((B @ x - y) ** 2) / 2, np.kron(np.eye(n // 3), np.ones(3))
    if derivative != "exact":
        plain = lambda x: (np.sum((B @ x - y) ** 2) / 2, B.T @ (B @ x - y))
        fun = lambda x: jax.pure_callback(
            lambda x: jax.tree.map(lambda a: a.astype(dtype), plain(np.asarray(x))),
            (jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((n,), dtype)),
            x,
        )
    rows = Constraint(lambda x: x.reshape(-1, 3).sum(axis=1), equals=1.0)
    result = jaxqn.minimize(
        fun, np.zeros(n, dtype), constraints=rows, has_grad=derivative != "exact"
    )
    K = np.block([[B.T @ B, A.T], [A, np.zeros((n // 3, n // 3))]])
    assert result.success and result.nit < 20 and "from products" in str(result)
    close(
        result.x, np.linalg.solve(K, np.r_[B.T @ y, np.ones(n // 3)])[:n], 1e3 * np.finfo(dtype).eps
    )


@pytest.mark.parametrize("n", [N, 300])
def test_a_saddle_is_left(n):
    """The start is stationary by symmetry. At 300 the Hessian is dense."""
    fun = lambda x: (
        jnp.sum(x[::2] ** 2) - jnp.sum(x[1::2] ** 2) + (n > N) * jnp.sum(x[::2]) ** 2 / n
    )
    fun = fun if n > N else lambda x: jnp.sum(x[::2] ** 2 - x[1::2] ** 2)
    circles = Constraint(lambda x: x[::2] ** 2 + x[1::2] ** 2, equals=1.0)
    result = jaxqn.minimize(fun, np.tile([1.0, 0, -1, 0], n // 4), constraints=circles)
    assert result.success and "interior-point" in str(result)
    close(result.fun, -n / 2, 1e-12)


@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda x: -jnp.sum(x), Status.UNBOUNDED),
        (lambda x: jnp.sum(jnp.exp(-x)), Status.DIVERGED),
        (lambda x: jnp.sum(1 - jnp.tanh(x)), Status.DIVERGED),
        (lambda x: jnp.sum(jnp.log(x - 1)), Status.NON_FINITE),
    ],
)
def test_failures_say_why(fun, status, dtype):
    pairs = Constraint(lambda x: x[::2] - x[1::2], equals=0.0)
    assert jaxqn.minimize(fun, np.zeros(N), constraints=pairs).status == status


def test_redundant_rows_and_a_flat_objective(dtype):
    rows = Constraint(lambda x: jnp.tile(x[::2] ** 2 + x[1::2] ** 2, 2), equals=1.0)
    result = jaxqn.minimize(lambda x: jnp.sum(x), -1 - T, constraints=rows)
    assert result.success
    close(result.multipliers[0].reshape(2, -1).sum(axis=0), -(0.5**0.5), 1e-5)
    assert jaxqn.minimize(lambda x: 0 * x[0], -1 - T, constraints=rows).success


@pytest.mark.exhaustive
def test_a_declared_pattern_serves_traced_indices_and_is_checked():
    def solve(pattern, first):
        rows = Constraint(lambda x: x[first] * x[first + 1], lower=0.1, sparsity=pattern)
        return jaxqn.minimize(misfit, np.ones(N), constraints=rows)

    pattern = scipy.sparse.diags_array([1.0, 1], offsets=[0, 1], shape=(N - 1, N)).tocsr()[::2]
    first, declared = np.arange(0, N, 2), jax.jit(lambda first: solve(pattern, first))
    assert "interior-point" in str(declared(first))
    close(declared(first).x, solve(None, first).x, 1e-10)
    assert declared(first[::-1]).status == Status.INVALID_JACOBIAN
    with pytest.raises(ValueError, match="sparsity of constraint 0 has 29 rows"):
        solve(pattern[1:], first)


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", [name for name in audits.FAMILIES if "alone" not in name])
def test_it_passes_the_audits_alone(family, dtype):
    draw, sizes, kind = audits.FAMILIES[family]
    wrong, failed, _ = audits.audit(draw, min(sizes), range(20), dtype, "interior-point", **kind)
    assert not wrong.any() and not failed.any()


@pytest.mark.exhaustive
def test_a_slow_drift_within_the_rounding_of_the_rows_is_no_success():
    t = np.linspace(0, 1, 400)
    truth = 100 + 4 * (t - 0.5) ** 2
    y = truth + 0.1 * np.random.default_rng(0).normal(size=400)
    with enable_x64(False):
        convex = jaxqn.Constraint(lambda x: jnp.diff(x, 2), lower=0.0)
        fit = jaxqn.minimize(lambda x: jnp.sum((x - y) ** 2), np.zeros(400), constraints=convex)
    assert fit.fun < np.sum((truth - y) ** 2) or not fit.success


@pytest.mark.parametrize("offset", [0, 1.7e9])
def test_redundant_rows_and_an_offset_leave_the_errors_of_the_pooled_means(offset):
    y = np.linspace(0, 1, 60) + 0.2 * np.random.default_rng(2).normal(size=60)
    sizes = np.diff(scipy.optimize.isotonic_regression(y).blocks)
    rising = jaxqn.Constraint(lambda x: (jnp.diff(x), x[2:] - x[:-2]), lower=0.0)
    f = lambda x: jnp.sum((x - (y + offset)) ** 2) / 2
    result = jaxqn.minimize(f, y + offset, constraints=rising, covariance=True)
    np.testing.assert_allclose(result.stderr, np.repeat(sizes, sizes) ** -0.5, rtol=1e-6)


def test_the_top_of_an_efficient_frontier_which_has_no_interior():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        returns, risks = rng.normal(0.05, 0.03, 300), rng.uniform(0.01, 0.1, 300)
        best = jaxqn.Constraint(lambda w, returns, _: returns @ w, lower=returns.max())
        rows = [jaxqn.Constraint(lambda w, *_: w.sum(), equals=1.0), best]
        f, args = lambda w, _, risks: risks @ w**2, (returns, risks)
        result = jaxqn.minimize(f, np.full(300, 1 / 300), args, bounds=(0, None), constraints=rows)
        assert result.success and result.nit < 100
        np.testing.assert_allclose(result.x, returns == returns.max(), atol=1e-9)


def test_variables_end_on_their_bounds_where_the_barrier_finishes_alone(monkeypatch, dtype):
    monkeypatch.setattr("jaxqn._interior.algorithm._CROSSOVERS", 0)
    total, f = Constraint(jnp.sum, equals=1.0), lambda x: jnp.sum((x - Y) ** 2)
    result = jaxqn.minimize(
        f, np.ones(N), bounds=(0, None), constraints=total, method="interior-point"
    )
    ordered = np.sort(Y)[::-1]
    level = np.max((np.cumsum(ordered) - 1) / np.arange(1, N + 1))
    assert result.success and np.array_equal(result.x == 0, level > Y)


def test_an_answer_of_zero_where_terms_cancel_in_a_row(dtype):
    rng = np.random.default_rng(0)
    chain = Constraint(lambda x: (x[1:] + 1) ** 2 - jnp.exp(x[:-1]), equals=0.0)
    for _ in range(5):
        result = jaxqn.minimize(lambda x: x @ x, rng.uniform(0, 1, N), constraints=chain)
        assert result.success and np.abs(result.x).max() < 100 * np.finfo(dtype).eps


def test_a_quartic_minimum_of_zero(dtype):
    rising = Constraint(jnp.diff, lower=-1.0)
    result = jaxqn.minimize(lambda x: jnp.sum((x - 1) ** 4), 3 + Y, constraints=rising)
    assert result.success and np.abs(result.x - 1).max() < np.finfo(dtype).eps ** (1 / 4)

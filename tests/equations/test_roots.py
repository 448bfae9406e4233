"""`root` and `fixed_point` find roots that are known, and say when there is none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from jaxqn import Status
from tests.common import close, sample

METHODS = ["newton", "krylov"]


def monotone(x, A, root):
    """Its only root is `root`, since the symmetric part of its Jacobian is positive definite."""
    return A @ (x - root) + (x - root) ** 3


def coupled(rng, count, n):
    skew = rng.normal(size=(count, n, n))
    return np.eye(n) + (skew - skew.transpose(0, 2, 1)) / n**0.5


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", METHODS)
def test_rough_starts_in_any_units_of_the_equations(method, dtype):
    rng, count, n = np.random.default_rng(0), 200, 6
    A, roots = coupled(rng, count, n), rng.normal(size=(count, n))
    units, starts = 10 ** rng.uniform(-6, 6, (count, n)), 10 * rng.normal(size=(count, n))

    def solve(A, root, unit, x0):
        return jaxqn.root(lambda x: unit * monotone(x, A, root), x0, method=method)

    found = jax.vmap(solve)(*(jnp.asarray(a, dtype) for a in (A, roots, units, starts)))
    assert found.success.all()
    close(found.x, roots, 200 * np.finfo(dtype).eps)


def test_variables_of_any_size(dtype):
    rng, count, n = np.random.default_rng(1), 200, 4
    A, roots = coupled(rng, count, n), rng.uniform(1, 2, (count, n))
    sizes = 10 ** rng.uniform(-6, 6, (count, n))
    solve = lambda A, root, s: jaxqn.root(lambda x: monotone(x / s, A, root), 5 * s)
    found = jax.vmap(solve)(*(jnp.asarray(a, dtype) for a in (A, roots, sizes)))
    assert found.success.all()
    close(found.x / sizes, roots, 200 * np.finfo(dtype).eps)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", sample(METHODS, "newton"))
def test_a_small_residual_is_no_root(method, dtype):
    gaps = jnp.asarray(np.geomspace(100 * np.finfo(dtype).eps ** 0.5, 1, 8), dtype)

    def solve(gap, unit):
        fun = lambda x: jnp.array([unit * ((x[0] - 1) ** 2 + gap), x[1] - x[0]])
        return jaxqn.root(fun, jnp.array([3.0, 0.0], dtype), method=method).status

    units = jnp.asarray([1e-12, 1, 1e12], dtype)
    statuses = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))(gaps, units)
    assert (statuses == Status.NO_ROOT).all()


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", METHODS)
def test_inconsistent_equations_do_not_run_off_into_rounding(method, dtype):
    rng = np.random.default_rng(0)
    k = 5000 if method == "newton" else 200
    A, b = rng.normal(size=(k, 4, 3)) @ rng.normal(size=(k, 3, 4)), rng.normal(size=(k, 4))
    least = np.abs(np.einsum("ki,ki->k", np.linalg.svd(A)[0][..., -1], b))
    solve = lambda A, b: jaxqn.root(lambda x: A @ x - b, 0 * b, method=method)
    found = jax.vmap(solve)(jnp.asarray(A, dtype), jnp.asarray(b, dtype))
    assert not found.success[least > 0.1].any()


@pytest.mark.one_quick_case
def test_rewards_without_a_discount_have_no_value(dtype):
    rng = np.random.default_rng(0)
    P, rewards = rng.dirichlet(np.ones(70), (100, 70)), rng.random((100, 70))
    solve = lambda P, r: jaxqn.fixed_point(lambda v: r + P @ v, 0 * r, max_evals=2000).success
    assert not jax.vmap(solve)(jnp.asarray(P, dtype), jnp.asarray(rewards, dtype)).any()


@pytest.mark.parametrize("method", sample(METHODS, "krylov"))
def test_a_pole_is_no_root(method):
    assert not jaxqn.root(lambda x: 1 / (x - 1) + x - 1, 1 + 2.3e-16, method=method).success


HARD = {
    "a zero slope at the start": (lambda x: x**2 - 1, 0.0, 1.0),
    "a double root": (lambda x: (x - 2) ** 2, 5.0, 2.0),
    "a root at 0": (jnp.expm1, 3.0, 0.0),
    "Newton's cycle": (lambda x: x**3 - 2 * x + 2, 0.0, 1.7692923542386314),
    "a step out of the domain": (jnp.log, 10.0, 1.0),
}


@pytest.mark.parametrize("name", sample(list(HARD), "Newton's cycle"))
def test_hard_starts(name):
    fun, x0, size = HARD[name]
    result = jaxqn.root(fun, x0)
    assert result.success
    close(abs(result.x), size, 1e-7)


NONE = {
    "a jump": (lambda x: jnp.sign(x) + x / 2 + 0.1, Status.NO_ROOT),
    "an asymptote": (jnp.exp, Status.DIVERGED),
    "not a number": (lambda x: jnp.sqrt(-x), Status.NON_FINITE),
}


@pytest.mark.parametrize("name", sample(list(NONE), "an asymptote"))
def test_no_root(name):
    fun, status = NONE[name]
    assert jaxqn.root(fun, 1.0).status == status


def test_bounds_choose_a_root_or_exclude_all():
    solve = lambda lower, upper: jaxqn.root(jnp.sin, (lower + upper) / 2, bounds=(lower, upper))
    found = jax.vmap(solve)(jnp.array([0.5, 4, 1, 0]), jnp.array([3.5, 7, 2, 1]))
    assert [*found.status] == [Status.CONVERGED, Status.CONVERGED, Status.NO_ROOT, Status.CONVERGED]
    close(found.x[found.success], np.pi * np.array([1, 2, 0]), 1e-14)


def test_pytrees_complex_numbers_and_aux():
    fun = lambda p: ({"z": p["z"] ** 2 + 1 - p["a"][0], "a": p["a"] ** 3 + 27}, 2 * p["a"])
    result = jaxqn.root(fun, {"z": 1 + 1j, "a": jnp.ones(2)}, has_aux=True)
    assert result.success
    close(result.x["z"] ** 2, -4, 1e-14)
    close(result.aux, -6, 1e-14)


def test_tol_callback_and_resume():
    fun, seen = lambda x: x**3 - 2, []
    rough = jaxqn.root(fun, 9.0, tol=1e-2, callback=lambda it: seen.append(float(it.fun)))
    assert rough.success
    assert 1e-12 < abs(fun(rough.x)) <= 1e-2
    close([rough.fun, rough.grad, seen[-1]], [abs(fun(rough.x)), fun(rough.x), rough.fun], 1e-12)
    cut = jaxqn.root(fun, 9.0, max_iter=2)
    assert cut.status == Status.MAX_ITER
    close(jaxqn.resume(fun, cut.state).x, 2 ** (1 / 3), 1e-15)


def test_multistart_finds_each_root():
    starts = jnp.linspace(-3, 3, 16)[:, None]
    found = jaxqn.multistart(lambda x: x**3 - x, starts, solver=jaxqn.root)
    assert found.best.success
    close(np.unique(np.round(found.runs.x, 9)), np.array([-1, 0, 1]), 1e-9)


def layer(z, W, b):
    return jnp.tanh(W @ z + b)


@pytest.mark.one_quick_case
@pytest.mark.parametrize(("n", "radius"), [(100, 1.3), (100, 0.9), (8, 0.9)])
def test_equilibrium_layers(n, radius, dtype):
    rng = np.random.default_rng(0)
    W, B = radius * rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(100, n))
    W, B = jnp.asarray(W, dtype), jnp.asarray(B, dtype)
    found = jax.vmap(lambda b: jaxqn.fixed_point(layer, 0 * b, (W, b)))(B)
    assert found.success.all()
    close(np.tanh(np.float64(found.x) @ np.float64(W).T + B), found.x, 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("method", sample(METHODS, "krylov"))
def test_a_fixed_point_that_repels(method):
    close(jaxqn.fixed_point(lambda x: 3 * x - 2, 5.0, method=method).x, 1, 1e-14)


def bratu(u, rate):
    return jnp.diff(jnp.pad(u, 1), 2) * (len(u) + 1) ** 2 + rate * jnp.exp(u)


def test_bratus_problem_has_no_root_beyond_its_fold():
    solve = lambda rate: jaxqn.root(bratu, jnp.zeros(60), rate, method="krylov")
    found = jax.vmap(solve)(jnp.array([3.4, 3.6]))  # the fold is at 3.51
    assert [*found.success] == [True, False]
    close(found.x[0], scipy.optimize.fsolve(bratu, np.zeros(60), 3.4, xtol=1e-12), 1e-9)


@pytest.mark.parametrize("solver", [jaxqn.root, jaxqn.fixed_point])
def test_a_wrong_shape_is_refused(solver):
    with pytest.raises(ValueError, match=r"shapes? of x0"):
        solver(lambda x: x[:2], jnp.ones(3))


@pytest.mark.parametrize("solver", [jaxqn.root, jaxqn.fixed_point])
@pytest.mark.parametrize(
    ("fun", "options", "error", "cause"),
    [
        (lambda x: x**2 == 2, {}, TypeError, "booleans"),
        (jnp.cos, {"tol": -1}, ValueError, "^tol must"),
        (jnp.cos, {"tol": [1e-3, 1e-3]}, TypeError, "^tol must"),
    ],
)
def test_a_slip_is_refused_with_its_cause(solver, fun, options, error, cause):
    with pytest.raises(error, match=cause):
        solver(fun, 1.0, **options)


def test_a_jacobian_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r'GB at n = 1,000,000.*method="krylov"'):
        jaxqn.root(jnp.cos, jnp.ones(10**6), method="newton")


def test_residuals_are_laid_out_as_the_function_returns_them():
    equations = lambda x: {"sum": x.sum() - 3, "others": x[1:] ** 2 + 1}
    result = jaxqn.root(equations, jnp.ones(3))
    close(result.residuals, equations(result.x), 1e-12)
    assert "residual['others']" in result.message
    assert jaxqn.minimize(jnp.square, 1.0).residuals is None


@pytest.mark.one_quick_case
@pytest.mark.parametrize("n", [2, 3, 6, 30])
def test_a_closed_network_is_told_to_add_its_total(n, dtype):
    def rates(c, K):
        flows = K * c * (1 + c)
        return flows.sum(1) - flows.sum(0)

    pinned = lambda c, K: rates(c, K).at[0].set(c.sum() - 1)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        K, start = 10 ** rng.uniform(-1, 1, (n, n)), rng.uniform(0.1, 1, n)
        for fun in (rates, pinned):
            result = jaxqn.root(fun, start, (K,), bounds=(0, None))
            assert result.success and ("not isolated" in str(result)) == (fun is rates), seed
    assert "not isolated" not in str(jaxqn.root(lambda x: (x - 1) ** 2, 3.0))


@pytest.mark.one_quick_case
def test_a_large_closed_chain_is_told_too(dtype):
    chain = lambda c: jnp.diff(jnp.pad(c[1:] ** 2 - c[:-1] ** 2, 1))
    start = np.random.default_rng(0).uniform(1, 2, 300)
    assert "not isolated" in (shown := str(jaxqn.root(chain, start))) and "colours" in shown
    assert "not isolated" not in str(jaxqn.root(lambda c: chain(c).at[0].add(1 - c[0]), start))


@pytest.mark.one_quick_case
def test_growth_along_a_line_of_roots_does_not_deny_them(dtype):
    for P in np.random.default_rng(0).dirichlet(np.ones(3), (300, 3)):
        result = jaxqn.fixed_point(lambda x, P: x @ P, jnp.ones(3) / 3, (P,))
        assert result.status != jaxqn.Status.NO_ROOT
        assert ("not isolated" in result.message) == bool(result.success)

"""Points that only look like roots, and roots that are hard to reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqn
from benchmarks.audits import roots as audit
from jaxqn import Status
from tests.common import close, enable_x64, sample

exhaustive = pytest.mark.exhaustive


@pytest.mark.parametrize(
    ("n", "method"),
    [(150, "newton"), *(pytest.param(n, "auto", marks=exhaustive) for n in (1000, 1001))],
)
def test_a_rod_rises_although_rounding_hides_its_residuals(n, method):
    def solve(end, k):
        fun = lambda u: k * (n + 1) ** 2 * jnp.diff(jnp.pad(u, 1, constant_values=end), 2) + 8 * k
        return jaxqn.root(fun, jnp.full(n, end), method=method)

    t, hot = np.arange(1, n + 1) / (n + 1), 300.0 * max(1, (1000 // n) ** 2)
    with enable_x64(False):
        solve = jax.jit(solve)
        for end in (hot, 0.0):
            result = solve(end, 1.0)
            assert result.success
            assert np.abs(result.x - end - 4 * t * (1 - t)).max() < 1e-5 * (end + 1)


@pytest.mark.optimized
@pytest.mark.parametrize("shape", audit.SHAPES)
@pytest.mark.parametrize("n", [65, pytest.param(64, marks=exhaustive)])
def test_fixed_points_in_mixed_units_with_offsets(n, shape):
    with enable_x64(False):
        for seed in range(8):
            posed, success, right, _ = audit.heat_case(
                "fixed_point", n, "float32", shape, seed, False
            )
            assert right if success else not posed


@exhaustive
@pytest.mark.optimized
@pytest.mark.parametrize("shape", audit.SHAPES)
def test_large_systems_in_mixed_units_and_sealed_ones(shape, dtype):
    for seed, sealed in [(1, False), (3, False), (2, True)]:
        _, success, right, _ = audit.heat_case("root", 1001, dtype, shape, seed, sealed)
        assert success == right == (not sealed)


@exhaustive
def test_the_derivative_of_a_large_system_in_mixed_units():
    rng, n = np.random.default_rng(0), 500
    units, row_units = 10 ** rng.uniform(-3, 3, (2, n))
    b, weights = rng.normal(size=(2, n))

    def loss(b):
        fun = lambda x: row_units * (x / units - 10 * jnp.diff(jnp.pad(x / units, 1), 2) - b)
        return weights @ (jaxqn.root(fun, jnp.zeros(n), method="krylov").x / units)

    A = scipy.linalg.toeplitz(np.r_[21, -10, np.zeros(n - 2)])
    close(jax.grad(loss)(b), np.linalg.solve(A, weights), 1e-9)


@exhaustive
@pytest.mark.parametrize("method", ["newton", "krylov"])
def test_a_large_variable_hides_no_error_in_others(method):
    n = 300
    t = np.arange(1, n + 1) / (n + 1)

    def fun(x):
        u = jnp.pad(x["u"], 1, constant_values=300)
        return {"p": x["p"] / 3e7 - 1.1, "u": (n + 1) ** 2 * jnp.diff(u, 2) + 0.8}

    with enable_x64(False):
        result = jaxqn.root(fun, {"p": jnp.full(n, 3.3e7), "u": jnp.full(n, 300.0)}, method=method)
    assert result.success
    assert np.abs(result.x["u"] - 300 - 0.4 * t * (1 - t)).max() < 5e-3


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("n", "bits"),
    [(200, 32), *(pytest.param(*c, marks=exhaustive) for c in [(200, 64), (40, 32), (40, 64)])],
)
def test_markov_chains_are_singular(n, bits):
    """A distribution and a consensus have many fixed points, and undiscounted rewards have none."""
    rng = np.random.default_rng(0)
    P, v = rng.dirichlet(np.full(n, 10 / n), (50, n)), rng.random((50, n))
    solve = lambda a: jaxqn.fixed_point(lambda x: a[0] @ x + a[1], a[2])
    with enable_x64(bits == 64):
        solve_all = jax.jit(lambda *a: jax.lax.map(solve, a))
        stationary = solve_all(P.transpose(0, 2, 1), 0 * v, 0 * v + 1 / n)
        consensus = solve_all(P, 0 * v, v)
        for start in (0 * v, 1e3 * rng.normal(size=v.shape)):
            assert not solve_all(P, v, start).success.any()
    assert np.mean([stationary.success, consensus.success]) >= 0.97
    if n == 200:  # plain iteration keeps the sum, and nothing may move it afterwards
        assert np.abs(np.sum(np.asarray(stationary.x), axis=1) - 1).max() < 1e-4


@pytest.mark.parametrize("name", sample(list(audit.SMALL), "acid, in logarithms"))
def test_unknowns_that_move_by_decades_and_flat_starts(name):
    _, success, right, _ = audit.small_cases(name, "float64", 200).T
    assert (right >= success).all()
    assert success.mean() > 0.97


@pytest.mark.parametrize("bounds", sample([None, (-50, 50)], None))
def test_a_change_of_sign_yields_its_root(bounds):
    """The slope at the start has underflowed, or it leads to a minimum that is no root."""

    def fun(x, root, flat):
        return jnp.where(flat, jnp.tanh(30 * (x - root)), (x - root) * (x**2 + 0.01))

    roots = jnp.array([-40.0, 3.0, 17.0] * 2)
    solve = lambda *args: jaxqn.root(fun, 0.1, args, bounds=bounds)
    found = jax.vmap(solve)(roots, jnp.arange(6) < 3)
    assert (found.status == Status.CONVERGED).all()
    close(found.x, roots, 1e-14)


def test_a_start_where_the_whole_jacobian_is_zero():
    result = jaxqn.root(lambda x: x**2 - jnp.array([1.0, 2.0]), jnp.zeros(2))
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), [1, 2**0.5], rtol=1e-14)

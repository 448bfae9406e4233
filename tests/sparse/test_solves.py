"""Fits and roots with a sparse or wide Jacobian, against the dense methods and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import jaxqn
from benchmarks.problems import sparse_problems, structured
from tests.common import close, sample

N = 300
TRIDIAGONAL = scipy.sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(N, N))


def rod(u, heat=1.0, xp=jnp):
    return xp.diff(xp.pad(u, 1), 2) * 100 - u**3 + heat


CASES = {
    "plain": {},
    "bounds": {"bounds": ({"own": np.array([600, 600, 600, -9, 0, -99.0])}, None)},
    "huber": {"loss": "huber"},
    "sandwich": {"loss": "cauchy", "f_scale": 3.0, "covariance": "sandwich"},
}


@pytest.mark.parametrize("case", CASES)
def test_a_global_fit_has_the_dense_answer_and_errors(case, dtype):
    residuals, x0, fixed = structured.spectra(12)
    options = {"fixed": fixed, "covariance": True} | CASES[case]
    sparse, dense = (
        jaxqn.least_squares(residuals, x0, sparsity=s, **options) for s in (None, False)
    )
    assert sparse.success and dense.success
    assert "12 colours, by independent blocks and 6 shared variables" in str(sparse)
    for name, errors in dense.stderr.items():
        assert np.all(
            np.abs(sparse.x[name] - dense.x[name]) <= errors * np.finfo(dtype).eps ** 0.25
        )
        np.testing.assert_allclose(sparse.stderr[name], errors, rtol=np.finfo(dtype).eps ** 0.25)


def test_a_batch_of_global_fits_is_exported_and_differentiated():
    t, y = np.linspace(0, 3, 30), np.random.default_rng(0).normal(size=(2, 70, 30)) / 50
    model = lambda p: p["size"][:, None] * jnp.exp(-p["rate"] * t)
    x0, y = {"size": np.ones(70), "rate": 1.0}, y + 2 * np.exp(-t / 2)

    def rate(sparsity):
        fit = lambda y: jaxqn.least_squares(lambda p: model(p) - y, x0, sparsity=sparsity)
        return jax.jit(jax.vmap(jax.value_and_grad(lambda y: fit(y).x["rate"])))

    for sparse, dense in zip(jax.export.export(rate(None))(y).call(y), rate(False)(y), strict=True):
        close(sparse, dense, 1e-8)


@pytest.mark.parametrize("engine", ["numpy", "jit"])
def test_a_pose_graph_reaches_scipys_minimum(engine):
    residuals, x0, pattern = sparse_problems.pose_graph(600)
    solve = lambda x0: jaxqn.least_squares(residuals, x0)
    fit = (jax.jit(solve) if engine == "jit" else solve)(x0)
    assert fit.success and fit.nfev < 40
    again = scipy.optimize.least_squares(
        jax.jit(residuals), fit.x, jac_sparsity=pattern, max_nfev=5
    )
    assert again.cost >= fit.fun * (1 - 1e-12)


def test_a_free_gauge_is_ordinary_and_leaves_the_other_errors_alone(dtype):
    rng = np.random.default_rng(0)
    y = np.outer(rng.uniform(1, 2, 100), [1, 2, 3.0]) + rng.normal(size=(100, 3)) / 100
    other = rng.normal(size=1000)
    residuals = lambda p: (
        jnp.outer(p["u"], p["v"]) - y.astype(dtype),
        p["w"] - other.astype(dtype),
    )
    x0 = {"u": np.ones(100), "v": np.ones(3), "w": 0.0}
    fit = jaxqn.least_squares(residuals, x0, covariance="absolute")
    assert fit.success and "colours" in str(fit)
    U, s, Vt = np.linalg.svd(y)
    close(
        np.outer(fit.x["u"], fit.x["v"]),
        s[0] * np.outer(U[:, 0], Vt[0]),
        10 * np.finfo(dtype).eps ** 0.5,
    )
    assert np.all(np.isinf(fit.stderr["v"])) and 0.1 < fit.x["v"][0] < 10
    np.testing.assert_allclose(fit.stderr["w"], 1000**-0.5, rtol=1e-4)


def test_a_saddle_is_left():
    fit = jaxqn.least_squares(lambda p: (p[0] * p[1] - 1, p[0] - p[1]), jnp.zeros((2, N)))
    assert "colours" in str(fit)
    assert not fit.success or fit.fun < 1e-20


def test_a_dense_row_takes_no_colours():
    y = np.random.default_rng(0).normal(size=N)
    fit = jaxqn.least_squares(lambda x: (jnp.diff(x) - y[1:], x.sum() - 1), jnp.zeros(N))
    assert fit.success and "2 colours" in str(fit)
    close(fit.x, np.cumsum(y) - np.cumsum(y).mean() + 1 / N, 1e-10)


def test_indices_in_args_are_known_outside_jit_and_not_needed_inside():
    rng = np.random.default_rng(0)
    group, y = np.r_[np.arange(100), rng.integers(100, size=1900)], rng.normal(size=2000)
    solve = lambda group: jaxqn.least_squares(lambda x, i: x[i] - y, jnp.zeros(100), (group,))
    assert "1 colour," in str(first := solve(group))
    for fit in first, jax.jit(solve)(group):
        close(fit.x, np.bincount(group, y) / np.bincount(group), 1e-12)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("problem", ["rod", "plate"])
def test_a_root_and_its_derivative(problem, dtype):
    if problem == "rod":
        fun, u0, k, plan = rod, np.zeros(N), np.ones(N), "a band"
    else:
        (fun, u0, k), plan = structured.diffusion(52), "a sparse factor"
    solve = lambda k: jaxqn.root(fun, u0, (k,))
    found = solve(k := k.astype(dtype))
    assert found.success and plan in str(found)
    change = np.random.default_rng(0).normal(size=k.shape).astype(dtype)
    du, pull = jax.linearize(lambda k: solve(k).x, k)
    du, (back,) = pull(change), jax.linear_transpose(pull, k)(du)
    terms = jax.jvp(lambda k: fun(found.x, k), (k,), (change,))[1]
    misfit = jax.jvp(fun, (found.x, k), (du, change))[1]
    assert np.abs(misfit).max() <= np.finfo(dtype).eps ** 0.5 * np.abs(terms).max()
    np.testing.assert_allclose(
        np.sum(back * change), np.sum(found.x * du), rtol=1e-2 if dtype == "float32" else 1e-9
    )


def test_a_fixed_point():
    found = jaxqn.fixed_point(lambda u: u + rod(u) / 300, jnp.zeros(N))
    assert found.success and "a band" in str(found)
    close(found.x, jaxqn.root(rod, jnp.zeros(N), sparsity=False).x, 1e-10)


@pytest.mark.parametrize("solver", [jaxqn.root, jaxqn.least_squares])
def test_differences_cost_a_call_for_each_colour(solver):
    calls = []

    def plain(u):
        calls.append(None)
        return rod(np.asarray(u), xp=np)

    found = solver(plain, np.zeros(N), sparsity=TRIDIAGONAL, bounds=(0, None))
    assert found.success and "3 colours" in str(found) and len(calls) < 30 * found.nfev
    close(found.x, jaxqn.root(rod, jnp.zeros(N)).x, 1e-9)


WRONG = {
    "pattern": {"sparsity": scipy.sparse.triu(TRIDIAGONAL)},
    "jac": {"jac": lambda u: 1.1 * jax.jacfwd(rod)(u)},
}


@pytest.mark.parametrize("solver", [jaxqn.root, jaxqn.least_squares])
@pytest.mark.parametrize("wrong", WRONG)
def test_a_wrong_declaration_is_an_error(solver, wrong):
    for fun in rod, lambda u: rod(np.asarray(u), xp=np):
        with pytest.raises(ValueError, match="contradicts your jac, or has an entry"):
            solver(fun, jnp.zeros(N), **WRONG[wrong])


@pytest.mark.parametrize("wrong", sample([*WRONG], "pattern"))
def test_under_jit_it_is_a_status(wrong):
    found = jax.jit(lambda u: jaxqn.least_squares(rod, u, **WRONG[wrong]))(jnp.zeros(N))
    assert found.status == jaxqn.Status.INVALID_JACOBIAN and not found.success


def test_declarations_of_the_wrong_form_are_refused():
    for options, complaint in [
        ({"sparsity": TRIDIAGONAL.tocsr()[:, 1:]}, "299 columns for 300 variables"),
        ({"sparsity": TRIDIAGONAL.tocsr()[1:]}, "299 rows, but fun returns 300"),
        ({"jac": lambda u: jnp.ones((N, 2))}, r"a matrix of shape \(300, 300\)"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            jaxqn.least_squares(rod, jnp.zeros(N), **options)


@pytest.mark.parametrize("form", ["tree", "matrix", "numpy"])
def test_jac_is_used_in_either_form(form):
    t, calls = np.linspace(0, 2, 9), []
    model = lambda p, xp=jnp: (
        p["size"] * xp.exp(-p["rates"][0] * t) + p["rates"][1] * t + p["level"]
    )
    y = model({"size": 2.0, "rates": [1.5, 0.3], "level": 0.1}, np)
    residuals = lambda p: (
        (model(jax.tree.map(np.asarray, p), np) if form == "numpy" else model(p)) - y
    )

    def jac(p):
        calls.append(None)
        J = jax.jacfwd(model)(p)
        return J if form == "tree" else jnp.column_stack(jax.tree.leaves(J))

    x0 = {"size": 1.0, "rates": np.ones(2), "level": 0.1}
    fit = jaxqn.least_squares(
        residuals, x0, jac=jac, fixed={"level": True}, covariance=True, max_iter=2
    )
    fit = jaxqn.resume(residuals, fit.state, jac=jac)
    assert fit.success and calls
    close(fit.x["rates"], [1.5, 0.3], 1e-9)


def test_a_wide_fit_steps_through_its_rows(dtype):
    residual, weights, points = structured.network(10, 40)
    each = lambda function: lambda w: jax.vmap(function, (None, 0))(w, points.astype(dtype))
    fit = jaxqn.least_squares(each(residual), weights, jac=each(jax.grad(residual)))
    assert fit.success and "a dense factor" in str(fit)
    assert fit.fun <= 1e6 * np.finfo(dtype).eps ** 2 * 300


@pytest.mark.exhaustive
def test_profiles_of_a_linear_fit_are_its_error_bars():
    y = np.random.default_rng(0).normal(size=(70, 40))
    residuals = lambda x: x[:, None] - y
    fit = jaxqn.least_squares(residuals, jnp.zeros(70), covariance="absolute")
    lower, upper = jaxqn.profile(residuals, fit)
    assert "colour" in str(fit)
    close(upper - lower, 2 * 40**-0.5, 1e-6)


def test_errors_in_both_variables_agree_with_odrpack():
    odrpack, rng = pytest.importorskip("odrpack"), np.random.default_rng(0)
    true_x, curve = np.linspace(0, 3, 400), lambda x, p, xp=np: p[0] * xp.exp(-p[1] * x)
    x, y = (
        true_x + 0.05 * rng.normal(size=400),
        curve(true_x, [2, 0.8]) + 0.02 * rng.normal(size=400),
    )
    residuals = lambda v: ((curve(v[1], v[0], jnp) - y) / 0.02, (v[1] - x) / 0.05)
    fit = jaxqn.least_squares(residuals, (np.ones(2), x), covariance=True)
    tight = {"sstol": 1e-15, "partol": 1e-15, "diff_scheme": "central", "maxit": 500}
    peer = odrpack.odr_fit(curve, x, y, np.ones(2), weight_x=0.05**-2, weight_y=0.02**-2, **tight)
    assert "2 shared variables" in str(fit)
    np.testing.assert_allclose(fit.x[0], peer.beta, rtol=1e-7)
    np.testing.assert_allclose(fit.stderr[0], peer.sd_beta, rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_rough_starts_of_global_fits_reach_the_noise(seed, dtype):
    rng, t = np.random.default_rng(seed), np.linspace(-5, 5, 40).astype(dtype)
    peaks = lambda own, w: own[0] * jnp.exp(-(((t - own[1]) / w) ** 2) / 2) + own[2]
    decays = lambda own, k: own[0] * jnp.exp(-k * (t + 5) / 2.5) + own[2] + own[1] * (t == t[-1])
    for model, shared, start in (peaks, 0.7, 2.0), (decays, 1.3, -0.5):
        own = rng.uniform([1, -1.5, 0], [3, 1.5, 1], (80, 3)).T[:, :, None]
        y = model(own, shared) + 0.05 * rng.normal(size=(80, 40))
        x0 = np.zeros_like(own) + np.array([1, 0, 0])[:, None, None], start
        fit = jaxqn.least_squares(lambda p, y, model=model: model(*p) - y, x0, (y,))
        assert fit.success and "colours" in str(fit)
        assert fit.fun < 1.05 * y.size * 0.05**2 / 2


def test_a_right_jac_passes_where_jax_has_only_reverse_mode(dtype):
    t = np.linspace(0, 20, 50).astype(dtype)
    decay = jax.custom_vjp(lambda k: jnp.exp(-k * t))
    decay.defvjp(lambda k: (y := decay(k), y), lambda y, u: (-jnp.sum(u * t * y),))
    jac = lambda p: jnp.c_[decay(p[1]), -p[0] * t * decay(p[1])]
    residuals = lambda p: p[0] * decay(p[1]) + 3 - (3 + 2 * np.exp(-t / 2))
    close(jaxqn.least_squares(residuals, jnp.ones(2), jac=jac).x, np.array([2, 0.5]), 1e-5)


def test_a_pickled_state_goes_on():
    residuals, x0, _ = sparse_problems.pose_graph(600)
    part = jaxqn.least_squares(residuals, x0, max_iter=2)
    rest = jaxqn.resume(residuals, pickle.loads(pickle.dumps(part.state)))
    assert "a sparse factor" in str(rest)
    close(rest.x, jaxqn.least_squares(residuals, x0).x, 1e-12)


def test_a_system_with_no_root_is_factored_with_little_fill(monkeypatch):
    """Its search factors both J and JᵀJ, and an order for the one fills the other."""
    splu, excess = scipy.sparse.linalg.splu, []

    def counted(A, *arguments, **options):
        factor = splu(A, *arguments, **options)
        excess.append(factor.nnz / splu(A).nnz)
        return factor

    def bratu(u):
        p = jnp.pad(u, 1)
        return (p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * u) * 33**2 + (
            7.5 * jnp.exp(u)
        )

    monkeypatch.setattr(scipy.sparse.linalg, "splu", counted)
    assert jaxqn.root(bratu, np.zeros((32, 32))).status == jaxqn.Status.NO_ROOT
    assert max(excess) < 1.5

import threading
from concurrent import futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxqn
from tests.common import close, compilations


def blas_threads():
    return {
        lib["num_threads"] for lib in threadpoolctl.threadpool_info() if lib["user_api"] == "blas"
    }


def test_an_eager_fit_and_a_batch_give_lapack_one_thread_for_as_long_as_they_run():
    A, seen = np.random.default_rng(0).normal(size=(30, 12)), []
    note = lambda *_: seen.append(blas_threads())
    fit = lambda y, **options: jaxqn.least_squares(lambda x: A @ x - y, jnp.zeros(12), **options).x
    fit(np.ones(30))
    with threadpoolctl.threadpool_limits(2, "blas"):
        fit(np.ones(30), callback=note)
        jaxqn.map(lambda y: fit(y, callback=note), np.ones((2, 30)))
        assert len(seen) >= 3 and all(1 in threads for threads in seen)
        assert blas_threads() <= {2}


def test_fits_that_overlap_on_two_threads_leave_blas_as_it_was():
    A = np.random.default_rng(0).normal(size=(30, 12))
    fit = lambda callback: jaxqn.least_squares(lambda x: A @ x - 1, np.zeros(12), callback=callback)
    began, both = threading.Event(), threading.Event()
    fit(None)
    with futures.ThreadPoolExecutor(2) as pool:
        before = threadpoolctl.threadpool_info()
        first = pool.submit(fit, lambda _: began.set() or both.wait(60))
        assert began.wait(60)
        pool.submit(fit, lambda _: both.set() or first.result(60).success).result()
        assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize(
    "options", [{"covariance": True}, {"implicit": jaxqn.Implicit(direct=True)}]
)
def test_an_impossible_matrix_is_refused_before_the_solve(options):
    solve = lambda x: jaxqn.minimize(lambda x: x @ x, x, **options)
    for call in (solve, jax.jit(solve)):
        with compilations() as seen, pytest.raises(ValueError, match="needs at least 24,000 GB"):
            call(np.ones(10**6))
        assert len(seen) <= 1  # that which flattens the start


def test_so_is_a_huge_inverse_hessian():
    result = jaxqn.minimize(
        lambda x: x @ x, np.ones(10**6), method="mmsr1", max_iter=0, check=False
    )
    with pytest.raises(ValueError, match="hess_inv_product"):
        result.hess_inv()
    with pytest.raises(ValueError, match="profile needs at least"):
        jaxqn.profile(lambda x: x @ x, result)


def test_the_limit_of_the_process_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10**9, 10**9))
    solve = lambda x: jaxqn.minimize(lambda x: x @ x, x, method="bfgs")
    with pytest.raises(ValueError, match="there are 1 GB"):
        jax.eval_shape(solve, np.ones(10_000))


def test_an_ill_conditioned_derivative_after_a_dense_solve_is_factored():
    rng, n = np.random.default_rng(0), 300
    basis = lambda: np.linalg.qr(rng.normal(size=(n, n)))[0]
    A = basis() * np.logspace(0, -6, n) @ basis()
    solve = lambda c: jaxqn.minimize(lambda x: jnp.sum((A @ (x - c)) ** 2), jnp.zeros(n)).x.sum()
    close(jax.grad(solve)(rng.normal(size=n)), np.ones(n), 1e-3)

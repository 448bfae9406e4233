"""`check=False`: a stall ends the solve, and the method's own model says whether in success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.common import bowl, close, rosenbrock, sample

ENTRIES = {
    "minimize": lambda residuals, x0: jaxqn.minimize(
        lambda x: jnp.sum(residuals(x) ** 2) / 2, x0, check=False
    ),
    "least_squares": lambda residuals, x0: jaxqn.least_squares(residuals, x0, check=False),
}


@pytest.mark.optimized
@pytest.mark.parametrize("entry", ENTRIES)
def test_random_coupled_problems_succeed_at_their_minimum(entry, dtype):
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(300, 20, 5)) + 0.5) * 10 ** rng.uniform(-1, 1, (300, 1, 5))
    A, b = A.astype(dtype), (rng.normal(size=(300, 20)) + 1).astype(dtype)
    solve = lambda A, b: ENTRIES[entry](lambda x: A @ x - b, jnp.ones(5))
    found, A = jax.jit(jax.vmap(solve))(A, b), A.astype(float)
    assert found.success.all()
    fitted = lambda x: np.einsum("kmn,kn->km", A, x)
    best = np.einsum("knm,km->kn", np.linalg.pinv(A), b)
    close(fitted(found.x), fitted(best), 1e-3 if dtype == "float32" else 1e-7)


def test_it_takes_no_probe_so_a_saddle_passes():
    saddle = lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2
    result = jaxqn.minimize(saddle, jnp.zeros(2), check=False)
    assert (result.status, result.nfev, result.fun) == (Status.CONVERGED, 1, 1)


def test_a_wrong_gradient_and_an_endless_valley_still_fail():
    wrong = lambda x: 2 * jax.lax.stop_gradient(x @ x) - x @ x
    valley = lambda x: (x[0] - x[1]) ** 2 - x[0] - x[1]
    for fun, status in ((wrong, Status.LINE_SEARCH_FAILED), (valley, Status.UNBOUNDED)):
        assert jaxqn.minimize(fun, jnp.array([1.0, 0.3]), check=False).status == status


def test_an_unreachable_tolerance_ends_at_the_precision_limit():
    fun = lambda x: x**3 / 3 - 2 * x  # no float has a square of exactly 2
    result = jaxqn.minimize(fun, jnp.float32(1), gtol=1e-10, check=False)
    assert result.status == Status.PRECISION_LIMIT
    close(result.x, np.sqrt(2), 2e-7)


@pytest.mark.parametrize("way", sample(["resume", "step", "multistart", "grad"], "resume"))
def test_it_serves_every_entry_point(way):
    x0, options = jnp.array([-1.2, 1.0]), {"check": False, "bounds": (-2, 2)}
    if way == "resume":
        end = jaxqn.resume(rosenbrock, jaxqn.minimize(rosenbrock, x0, max_iter=5, **options).state)
    elif way == "step":
        end = jaxqn.init(rosenbrock, x0, **options)
        while not end.done:
            end = jaxqn.step(rosenbrock, end)
    elif way == "multistart":
        end = jaxqn.multistart(rosenbrock, jnp.stack([x0, -x0]), **options).best
    else:
        solve = lambda c: jaxqn.minimize(bowl, x0, c, **options)
        end = solve(1.0)
        close(jax.jit(jax.jacrev(lambda c: solve(c).x))(1.0), np.ones(2), 1e-7)
    assert end.status == Status.CONVERGED
    close(end.x, np.ones(2), 1e-7)


def test_check_must_be_a_bool():
    with pytest.raises(TypeError, match="check must be True or False"):
        jaxqn.minimize(rosenbrock, jnp.zeros(2), check="no")


@pytest.mark.exhaustive
@pytest.mark.optimized
def test_a_fit_whose_radius_has_shrunk_is_no_success_short_of_its_minimum():
    rng, t = np.random.default_rng(0), np.linspace(0, 6, 40, dtype="float32")
    y = (np.sin(1.3 * t + 0.4) + 1.5 * rng.normal(size=(3000, 40))).astype("float32")
    wave = lambda p, y: p[0] * jnp.sin(p[1] * t + p[2]) + p[3] - y
    x0 = jnp.array([1, 1.2, 0.3, 0.1], "float32")
    fits = jax.jit(jax.vmap(lambda y: jaxqn.least_squares(wave, x0, y, check=False)))(y)
    checked = jax.jit(jax.vmap(lambda x, y: jaxqn.least_squares(wave, x, y).fun))(fits.x, y)
    assert fits.success.mean() > 0.95
    # A long, nearly flat valley may hide a little more.
    assert np.mean((fits.fun > (1 + 1e-4) * checked)[fits.success]) < 1e-3

"""`callback=`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.common import close, compilations, enable_x64, rosenbrock, sample

START = np.array([-1.2, 1.0])


@pytest.mark.parametrize("wrap", sample([lambda f: f, jax.jit], jax.jit), ids=["eager", "jit"])
def test_it_sees_each_iteration(wrap):
    seen = []
    result = wrap(lambda x: jaxqn.minimize(rosenbrock, x, history=99, callback=seen.append))(START)
    assert result.success
    assert [now.nit for now in seen] == list(range(1, result.nit + 1))
    np.testing.assert_array_equal([now.fun for now in seen], result.history.fun[1 : result.nit + 1])
    np.testing.assert_array_equal(seen[-1].x, result.x)
    close(seen[3].grad, jax.grad(rosenbrock)(seen[3].x), 1e-12)


@pytest.mark.exhaustive
def test_a_stopped_solve_resumes_as_if_unbroken():
    whole = jaxqn.minimize(rosenbrock, START, callback=lambda now: False)
    jaxqn.minimize(rosenbrock, START, callback=lambda now: now.nit == 3)
    with compilations() as seen:
        part = jaxqn.minimize(rosenbrock, START, callback=lambda now: now.nit == 5)
    assert not seen
    assert (part.status, part.nit, part.success) == (jaxqn.Status.STOPPED, 5, False)
    more = jaxqn.resume(rosenbrock, part.state, callback=lambda now: now.nit == 7)
    assert more.nit == 7
    rest = jaxqn.resume(rosenbrock, more.state, callback=lambda now: None)
    assert (rest.nfev, rest.status) == (whole.nfev, whole.status)


def test_its_exception_comes_through():
    with pytest.raises(ZeroDivisionError):
        jaxqn.minimize(rosenbrock, START, callback=lambda now: 1 / 0)
    stopped = jaxqn.minimize(rosenbrock, START, callback=lambda now: next(iter([])))
    assert (stopped.status, stopped.nit) == (jaxqn.Status.STOPPED, 1)


@pytest.mark.exhaustive
@pytest.mark.parametrize("batch", ["vmap", "multistart"])
def test_each_run_of_a_batch_stops_by_itself(batch):
    starts, seen = jnp.array([[-1.2, 1], [0.9, 0.8], [3, 3]]), []
    options = {"callback": lambda now: seen.append(now) or now.fun < 1e-3}
    if batch == "vmap":
        runs = jax.vmap(lambda x: jaxqn.minimize(rosenbrock, x, **options))(starts)
    else:
        runs = jaxqn.multistart(rosenbrock, starts, **options).runs
    assert np.all(runs.status == jaxqn.Status.STOPPED)
    assert len(seen) == runs.nit.sum()
    assert [now.fun for now in seen if now.fun < 1e-3] == runs.fun.tolist()


@pytest.mark.exhaustive
def test_a_fit_and_its_derivative():
    seen = []
    x0 = {"z": 0j, "name": "fit", "key": jax.random.key(0)}
    fit = lambda t: jaxqn.least_squares(lambda p: p["z"] - t * 1j, x0, callback=seen.append)
    close(jax.grad(lambda t: fit(t).x["z"].imag)(2.0), 1, 1e-9)
    close(seen[-1].x["z"], 2j, 1e-9)
    assert seen[-1].x["name"] == "fit"


@pytest.mark.exhaustive
def test_float64_arrives_whole_when_only_a_context_turns_it_on():
    seen = []
    jax.config.update("jax_enable_x64", False)
    try:
        with enable_x64(True):
            jaxqn.minimize(lambda x: (x - np.pi) ** 2, 0.0, callback=seen.append)
    finally:
        jax.config.update("jax_enable_x64", True)
    close(seen[-1].x, np.pi, 1e-14)


def test_a_solve_without_one_calls_no_host():
    calls = lambda **k: str(jax.make_jaxpr(lambda x: jaxqn.minimize(jnp.cosh, x, **k))(1.0))
    assert "callback" in calls(callback=print)
    assert "callback" not in calls()

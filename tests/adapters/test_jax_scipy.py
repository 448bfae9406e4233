"""The replacement for jax.scipy.optimize.minimize."""

import inspect

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import pytest

import jaxqn
from tests.common import (
    bowl,
    rosenbrock,
)

START = jnp.array([-1.2, 1.0])


@pytest.mark.exhaustive
def test_compat_has_the_signature_and_the_answers_of_jax_scipy():
    shape = lambda f: [
        (p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()
    ]
    assert shape(jaxqn.compat.minimize) == shape(jax.scipy.optimize.minimize)
    for options in ({"gtol": 1e-7, "norm": 2, "line_search_maxiter": 20}, {"maxiter": 1}):
        ours, theirs = (
            module.minimize(bowl, jnp.zeros(3), (0.5,), method="BFGS", options=options)
            for module in (jaxqn.compat, jax.scipy.optimize)
        )
        assert ours._fields == theirs._fields
        assert list(map(np.shape, ours)) == list(map(np.shape, theirs))
        assert (ours.status, ours.success) == (theirs.status, theirs.success)
        assert not theirs.success or np.allclose(ours.x, theirs.x, atol=1e-6)


@pytest.mark.exhaustive
def test_compat_honours_tol_and_reports_failures():
    solve = lambda fun, **k: jaxqn.compat.minimize(fun, START, method="BFGS", **k)
    assert 1e-5 < np.abs(solve(lambda x: jnp.sum(x**4), tol=1e-2).jac).max() <= 1e-2
    assert solve(lambda x: -x[0]).status == 5
    assert solve(lambda x: 2 * jax.lax.stop_gradient(x @ x) - x @ x).status == 3
    with pytest.raises(TypeError, match="Unknown options"):
        solve(rosenbrock, options={"disp": True})


LBFGS = "l-bfgs-experimental-do-not-rely-on-this"


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "fun", "options"),
    [
        ("BFGS", lambda x: bowl(x, 0.5), {"norm": 1}),
        ("BFGS", lambda x: -x[0], {}),
        (LBFGS, lambda x: bowl(x, 0.5), {"ftol": 0}),
        (LBFGS, rosenbrock, {"maxiter": 2}),
        (LBFGS, rosenbrock, {"maxfun": 5, "maxgrad": 50}),
        (LBFGS, rosenbrock, {"maxfun": 50, "maxgrad": 5}),
        (LBFGS, lambda x: bowl(x, 0.5), {"ftol": 1e-2}),
        (LBFGS, lambda x: 2 * jax.lax.stop_gradient(x @ x) - x @ x, {}),
    ],
)
def test_statuses_are_those_of_jax_scipy(method, fun, options):
    ours, theirs = (
        module.minimize(fun, START, method=method, options=options)
        for module in (jaxqn.compat, jax.scipy.optimize)
    )
    assert (ours.status, ours.success) == (theirs.status, theirs.success)


def test_the_error_for_args_is_that_of_jax_scipy():
    messages = set()
    for module in (jaxqn.compat, jax.scipy.optimize):
        with pytest.raises(TypeError) as caught:
            module.minimize(bowl, START, args=45, method="BFGS")
        messages.add(str(caught.value))
    assert len(messages) == 1

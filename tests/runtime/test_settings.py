"""The precision of matrix products, and JAX's guard on transfers."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from tests.common import bowl, close, sample

# No product of the solver's own has this length.
A, X0 = np.random.default_rng(0).normal(size=(37, 2)).astype("f4"), np.ones(2, "f4")


@jax.custom_jvp
def product(x, A):
    return jnp.tanh(A @ x)


@product.defjvp
def _(primals, tangents):
    (x, A), (dx, dA) = primals, tangents
    return (y := product(x, A)), (1 - y**2) * (A @ dx + dA @ x)


@jax.jit
def squares(x, A):
    return jnp.sum((product(x, A) - 0.5) ** 2)


CALLS = {
    "minimize": lambda A: jaxqn.minimize(squares, X0, A, check=False).x,
    "fit": lambda A: jaxqn.least_squares(product, X0, A, covariance=True).x,
    "root": lambda A: jaxqn.root(jax.grad(squares), X0, A).x,
    "row": lambda A: jaxqn.minimize(bowl, X0, A[0], constraints=row(A)).x,
    "multistart": lambda A: jaxqn.multistart(squares, A[:3], A).best.x,
    "optax": lambda A: update(jaxqn.as_optax(), lambda x: squares(x, A)),
}


def row(A):
    return jaxqn.Constraint(lambda x, _: product(x, A).sum(), upper=1)


def update(optimizer, fun):
    return optimizer.update(X0, optimizer.init(X0), X0, value=1.0, grad=X0, value_fn=fun)[0]


def precisions(function):
    lines = jax.jit(function).trace(A).lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line and "<37x2xf32>" in line]
    return {"".join(re.findall(r"precision = \[(\w+)", line)) for line in products}


@pytest.mark.parametrize("name", sample(CALLS, "minimize"))
def test_products_have_full_precision_in_a_solve_and_its_derivative(name):
    call = CALLS[name]
    assert precisions(call if name == "optax" else jax.grad(jax.jit(lambda A: call(A)[0]))) == {
        "HIGHEST"
    }


def test_only_a_cpu_has_the_default_precision_for_large_data():
    data = np.random.default_rng(0).normal(size=(5000, 2)).astype("f4")
    solve = jax.jit(lambda A: jaxqn.minimize(lambda x: jnp.sum((A @ x - 1) ** 2), X0).x)

    def found(platform):
        lines = solve.trace(data).lower(lowering_platforms=(platform,)).as_text().splitlines()
        return {"HIGHEST" in line for line in lines if "dot_general" in line and "<5000x2x" in line}

    assert found("cpu") == {False} and found("cuda") == {True}
    close(solve(data), np.linalg.lstsq(data, np.ones(5000))[0], 1e-5)


def test_the_users_choice_stands():
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions(CALLS["minimize"]) == {"HIGH"}
    assert precisions(lambda A: A @ X0) == {"DEFAULT"}


@pytest.mark.exhaustive
def test_no_call_trips_a_transfer_guard():
    t, x0, starts = np.arange(5.0), jnp.zeros(2), np.zeros((3, 2))
    fun, line = lambda x: bowl(x, 1.0), lambda t, a, b: jnp.add(a, b * t)
    with jax.transfer_guard("disallow"):
        found = [
            jaxqn.multistart(fun, starts, bounds=(-1, 3)).minima().x[0],
            jaxqn.map(lambda x0: jaxqn.minimize(fun, x0).x, starts),
            jaxqn.root(lambda x: x - 1, x0).x,
            jaxqn.compat.minimize(fun, x0, method="BFGS").x,
            jaxqn.compat.curve_fit(line, t, 1 + t)[0],
            jaxqn.compat.curve_fit(lambda t, a, b: a + float(b) * t, t, 1 + t)[0],
            scipy.optimize.minimize(
                scipy.optimize.rosen, t[:2], method=jaxqn.compat.scipy_method
            ).x,
        ]
        ends = jaxqn.profile(fun, jaxqn.minimize(fun, x0))
    for x in (*found, np.mean(ends, axis=0)):
        close(x, 1, 1e-4)

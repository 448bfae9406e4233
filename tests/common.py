"""Objectives and drivers that several test files use."""

import contextlib

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxqn._methods import BY_NAME

METHODS = list(BY_NAME)

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


def sample(values, *quick):
    """Parameters of which `make test` runs the `quick` ones, and `make test-all` all."""
    assert all(value in values for value in quick)
    return [pytest.param(v, marks=() if v in quick else pytest.mark.exhaustive) for v in values]


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(x, centre):
    """Convex, not quadratic, and coupled, with its minimum of 0 at `centre`."""
    r = x - centre
    return jnp.sum(jnp.arange(1, len(r) + 1, dtype=r.dtype) * r**2 + r**4) + jnp.sum(r) ** 2


def positive_definite(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T / n + np.eye(n) / 2


def optax_loop(optimizer, fun, x0, updates, **keywords):
    """The loop of optax's own L-BFGS example. Returns the parameters and the state."""
    value_and_grad = optax.value_and_grad_from_state(fun)

    def one(carry, _):
        x, state = carry
        value, grad = value_and_grad(x, state=state, **keywords)
        change, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=fun, **keywords
        )
        return (optax.apply_updates(x, change), state), None

    return jax.lax.scan(one, (x0, optimizer.init(x0)), length=updates)[0]


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry each time XLA compiles."""
    seen, listening = [], True

    def listen(event, duration, **_):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)  # older JAX cannot undo this
    try:
        yield seen
    finally:
        listening = False


def close(actual, expected, tol):
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=tol, atol=tol), actual, expected
    )


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def import_nnx():
    """It uses private parts of JAX, so a new JAX can break it until Flax catches up."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def run_examples(page, examples):
    """Those of one page of the manual, in order, with JAX's default settings."""
    if page == "recipes.md":
        pytest.importorskip("gpjax", reason="make test-all installs the recipes' libraries")
    names = {"__name__": __name__}
    with enable_x64(False):
        for example in examples:
            if "import nnx" in example:
                import_nnx()
            exec(example, names)

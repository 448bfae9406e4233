"""Objectives and drivers that several test files use."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxqn._methods import BY_NAME

METHODS = list(BY_NAME)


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
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def close(actual, expected, tol):
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=tol, atol=tol), actual, expected
    )

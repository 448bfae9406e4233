"""A large problem whose evaluation is cheap, and a fixed number of iterations on it."""

import jax
import jax.numpy as jnp
import optax

import jaxqn


def springs(x):
    """A cheap objective, so that the solvers' own work shows. Its minimum is at x = 1."""
    stiffness = 1 + 299 * jnp.arange(len(x), dtype=x.dtype) / len(x)
    return jnp.sum(stiffness * (x - 1) ** 2 * (1 + (x - 1) ** 2 / 10))


def ours(method, x0, iterations):
    result = jaxqn.minimize(springs, x0, method=method, gtol=0.0, max_iter=iterations)
    return result.x, result.nit


def optax_steps(x0, iterations):
    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(springs)

    def step(_, carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=springs)
        return x + updates, state

    return jax.lax.fori_loop(0, iterations, step, (x0, optimizer.init(x0)))[0], iterations

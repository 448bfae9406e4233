"""Two large constrained problems, whose answers and derivatives are known by other means."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn


def simplex(n):
    """The projection of v. Returns the solve, v, and the true answer with its pull-back."""
    v = np.random.default_rng(0).normal(size=n) / n**0.5
    ordered = np.sort(v)[::-1]
    x = np.maximum(v - np.max((np.cumsum(ordered) - 1) / np.arange(1, n + 1)), 0)

    def solve(v):
        total, distance = jaxqn.Constraint(jnp.sum, equals=1.0), lambda x: jnp.sum((x - v) ** 2) / 2
        return jaxqn.minimize(distance, jnp.full(n, 1 / n), bounds=(0, None), constraints=total)

    return solve, v, x, lambda w: np.where(x > 0, w - w[x > 0].mean(), 0)


def control(steps):
    """Steering y′ = u − y³ along a path, with y and u as the variables. It returns the same."""
    h, path = 5 / steps, np.sin(np.linspace(0, 5, steps))

    def cost(x, path):
        return h * jnp.sum((x[:steps] - path) ** 2 + x[steps:] ** 2 / 10)

    def defects(x, _):
        y, u = x[:steps], x[steps:]
        before = jnp.append(1.0, y[:-1])
        return y - before - h * (u - before**3)

    def solve(path):
        dynamics = jaxqn.Constraint(defects, equals=0.0)
        return jaxqn.minimize(cost, jnp.zeros(2 * steps), path, constraints=dynamics)

    def lifted(y):  # the dynamics give u from y, so Newton's method needs no constraint
        before = jnp.append(1.0, y[:-1])
        return jnp.append(y, (y - before) / h + before**3)

    reduced, y = lambda y: cost(lifted(y), path), path
    hessian = jax.jit(jax.hessian(reduced))
    for _ in range(15):
        y = y - np.linalg.solve(hessian(y), jax.grad(reduced)(y))
    pull = lambda w: 2 * h * np.linalg.solve(hessian(y), jax.vjp(lifted, y)[1](w)[0])
    return solve, path, np.asarray(lifted(y)), pull

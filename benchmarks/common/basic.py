"""The two of `solvers` that need only the library's own dependencies."""

import jax
import jax.numpy as jnp
import optax

import jaxqn


def ours(fun, x0, gtol, budget, **options):
    result = jaxqn.minimize(fun, x0, gtol=gtol, max_evals=budget, **options)
    return result.x, result.nfev


def unsolved(grad, gtol, evaluations, budget):
    return (jnp.max(jnp.abs(grad)) > gtol) & (evaluations < budget)


def optax_lbfgs(fun, x0, gtol, budget):
    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry):
        x, state, count = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + updates, state, count + optax.tree.get(state, "num_linesearch_steps")

    def going(carry):
        return (carry[2] == 1) | unsolved(optax.tree.get(carry[1], "grad"), gtol, carry[2], budget)

    x, _, count = jax.lax.while_loop(going, step, (x0, optimizer.init(x0), jnp.array(1, int)))
    return x, count

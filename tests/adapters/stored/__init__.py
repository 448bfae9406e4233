"""States of the optax transformations as a release stored them, and where that release went next.

To add a release's files, run `python -m tests.adapters.stored FOLDER` with that release installed.
"""

import jax
import jax.numpy as jnp
import optax

import jaxqn
from tests.common import METHODS, rosenbrock

BEFORE, AFTER = 5, 4  # updates on each side of the checkpoint


def chain(method):
    search = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")
    return optax.chain(jaxqn.scale_by_quasi_newton(method), optax.scale(-1.0), search)


# Each case has an optimizer, the name of its parameters' first leaf, a dtype, and its updates
# before the checkpoint.
CASES = {
    f"{form.__name__}-{method}": (form(method), "w", "float64", BEFORE)
    for form in (jaxqn.as_optax, chain)
    for method in ["auto", *METHODS]
} | {
    "float32": (jaxqn.as_optax(), "w", "float32", BEFORE),
    "a-leaf-named-value": (jaxqn.as_optax("lbfgs"), "value", "float64", BEFORE),
    "fixed": (jaxqn.as_optax("bfgs", fixed={"w": False, "z": True}), "w", "float64", BEFORE),
    "backtracking": (jaxqn.as_optax("lbfgs", jaxqn.Backtracking()), "w", "float64", BEFORE),
    "fresh": (jaxqn.as_optax(), "w", "float64", 0),
    "one-update": (jaxqn.as_optax(), "w", "float64", 1),
    "converged": (jaxqn.as_optax(), "w", "float64", 80),
}


def start(name):
    _, leaf, dtype, _ = CASES[name]
    return {leaf: jnp.array([-1.2, 1.0], dtype), "z": jnp.array([0.5], dtype)}


def loss(params):
    return rosenbrock(jnp.concatenate(jax.tree.leaves(params)))


def train(name, params, state, updates):
    def one(_, carry):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        change, state = CASES[name][0].update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, change), state

    return jax.lax.fori_loop(0, updates, one, (params, state))

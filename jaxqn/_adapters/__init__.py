"""Other libraries' interfaces, on this solver: optax and jax.scipy."""

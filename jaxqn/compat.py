"""Drop-in replacements for other libraries' functions."""

from jaxqn._adapters.jax_scipy import OptimizeResults, minimize

__all__ = ["OptimizeResults", "minimize"]

"""Drop-in replacements for other libraries' functions."""

from jaxqn._adapters.curve_fit import curve_fit
from jaxqn._adapters.jax_scipy import OptimizeResults, minimize

__all__ = ["OptimizeResults", "curve_fit", "minimize"]

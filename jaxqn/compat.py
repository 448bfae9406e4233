"""Drop-in replacements for other libraries' functions."""

from jaxqn._adapters.curve_fit import curve_fit
from jaxqn._adapters.jax_scipy import OptimizeResults, minimize
from jaxqn._adapters.scipy_method import scipy_method

__all__ = ["OptimizeResults", "curve_fit", "minimize", "scipy_method"]

"""What rounding can explain. Every threshold is relative, so the units of f do not matter."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import largest

# A component that tends to 0 counts as 0 below this share of a typical size, or below eps of it.
ZERO = 1e-11


def typical_size(x: Array) -> Array:
    """The start's hint at the units of x: its smallest nonzero magnitude, at most 1."""
    sizes = jnp.abs(lax.stop_gradient(x))
    return -largest(-jnp.where((sizes > 0) & (sizes < 1), sizes, 1))


def value_noise(f: Array, eps: float) -> Array:
    """How far rounding can move a value of this size. Long sums lose a third of the digits."""
    return eps ** (2 / 3) * jnp.abs(f)


def size_of_zero(f: Array, f_start: Array, typical: Array, eps: float) -> Array:
    """A floor on |x| for rounding, once |f| < eps²·|f₀|. Else x → 0 and f → 0 would never stop."""
    vanished = jnp.abs(f) < eps**2 * jnp.abs(f_start)
    return jnp.where(vanished, min(1, ZERO / eps) * typical, 0)


def far(eps: float) -> float:
    """A growth of x that counts as having run off. Its square still fits in the dtype."""
    return max(eps**-2, 1e13)

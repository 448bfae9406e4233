"""What rounding can explain. Every threshold is relative, so the units of f do not matter."""

from jax import Array

from jaxqn._core.arithmetic import largest, stop_gradient
from jaxqn._core.engine import xp

# A component that tends to 0 counts as 0 below this share of a typical size, or below eps of it.
ZERO = 1e-11
# A few operations lose this many rounding units, so a gain of no more is not worth having.
ROUNDINGS = 16.0
# A step of up to this many rounding units changes only the last digits of x.
LAST_DIGITS = 100.0
# Down to this share of its typical size, a variable keeps three digits in float32.
SMALL = 1 / 32
# A noisy function keeps four digits of its terms, even where they cancel.
COARSEST = 1e-4


def typical_size(x: Array) -> Array:
    """The start's hint at the units of x: its smallest nonzero magnitude, at most 1."""
    sizes = xp.abs(stop_gradient(x))
    return -largest(-xp.where((sizes > 0) & (sizes < 1), sizes, 1))


def value_noise(f: Array, eps: float) -> Array:
    """How far rounding can move a value of this size. Long sums lose a third of the digits."""
    return eps ** (2 / 3) * xp.abs(f)


def size_of_zero(f: Array, f_start: Array, typical: Array, eps: float) -> Array:
    """A floor on |x| for rounding, once |f| < eps²·|f₀|. Else x → 0 and f → 0 would never stop."""
    vanished = xp.abs(f) < eps**2 * xp.abs(f_start)
    return xp.where(vanished, min(1, ZERO / eps) * typical, 0)


def far(eps: float) -> float:
    """A growth of x that counts as having run off. Its square still fits in the dtype."""
    return max(eps**-2, 1e13)


def line_noise(
    f: Array, f_start: Array, terms: Array, measured: Array, known: Array, eps: float
) -> Array:
    """The noise in f along a line.

    An f near zero may be the sum of large `terms` that cancel, which are at most about f at the
    start. A search that failed has `measured` their rounding too.
    """
    cancelled = xp.minimum(xp.maximum(eps * terms, measured), eps * abs(f_start))
    noise = xp.maximum(xp.maximum(value_noise(f, eps), ROUNDINGS * cancelled), known)
    # Whatever the noise, never climb above the start.
    room = xp.maximum(f_start - f, 0) + ROUNDINGS * eps * abs(f)
    return stop_gradient(xp.minimum(noise, room))

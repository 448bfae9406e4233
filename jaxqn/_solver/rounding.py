"""What rounding can explain. Every threshold is relative, so the units of f do not matter."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import divide, epsilon
from jaxqn._core.reduction import stored, sums_and_max_norms
from jaxqn._solver.state import ConvergenceState
from jaxqn._solver.strategy import SearchDirection

# A few operations lose this many rounding units.
_FEW = 16.0

# A component that tends to zero has no relative precision. It is followed down to this share
# of a typical size's rounding: enough for a solution far smaller than the start.
_FLOOR = 1e-4


def typical_size(x: Array) -> Array:
    """The start's hint at the units of x: its smallest nonzero magnitude, at most 1."""
    sizes = jnp.abs(lax.stop_gradient(x))
    return jnp.min(jnp.where(sizes > 0, sizes, 1), initial=1)


def survey(x: Array, g: Array, d: Array, typical: Array) -> SearchDirection:
    d = stored(d)
    relative = tuple(lax.stop_gradient(d / (jnp.abs(x) + share * typical)) for share in (1, _FLOOR))
    (slope,), (largest, finest) = sums_and_max_norms((g * d,), relative)
    return SearchDirection(d, slope, largest, divide(epsilon(x) / 2, finest))


def value_noise(f: Array, eps: float) -> Array:
    """How far rounding can move a value of this size. Long sums lose a third of the digits."""
    return eps ** (2 / 3) * jnp.abs(f)


def line_noise(
    f: Array,
    convergence: ConvergenceState,
    decrease: Array,
    length: Array,
    eps: float,
    known: Array | None,
) -> Array:
    """The noise in f along a line on which a step of relative `length` predicts `decrease`.

    An f near zero may be the sum of large terms that cancel. Their size is about what a step
    of relative length 1 would add, and at most about f at the start. A search that failed
    has measured the noise too.
    """
    f_start, terms = convergence.f_start, divide(divide(decrease, length), length)
    cancelled = jnp.minimum(jnp.maximum(eps * terms, convergence.roughness), eps * jnp.abs(f_start))
    noise = jnp.maximum(value_noise(f, eps), _FEW * cancelled)
    noise = noise if known is None else jnp.maximum(noise, known)
    # Whatever the noise, never climb above the start.
    return lax.stop_gradient(
        jnp.minimum(noise, jnp.maximum(f_start - f, 0) + _FEW * eps * jnp.abs(f))
    )


def far(eps: float) -> float:
    """A growth of x that counts as having run off. Its square still fits in the dtype."""
    return max(eps**-2, 1e13)

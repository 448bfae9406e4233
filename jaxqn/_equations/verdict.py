"""Whether the residuals are 0 to rounding. Each is judged by its own error, whatever its units."""

from jax import Array

from jaxqn._core.arithmetic import divide, max_norm, select, two_norm
from jaxqn._core.engine import xp
from jaxqn._equations.search import RootSearch
from jaxqn._equations.state import RootState

# A residual counts as 0 up to this many times its noise, which is only an estimate.
ZERO = 8.0

# Once nothing else helps, up to this many. The noise leaves out what is rounded inside a loop.
_AT_A_STALL = 64.0

# Rounding itself leaves residuals of about 0.3 times the noise, so no step is tried below this.
BEST = 0.5

# After this many outward steps that do not shrink, x counts as diverging, even if r tends to 0.
_STRIDES = 6

# The terms at a root that J does not determine may be this much larger than those at the start.
# A first step along the null space may itself multiply them by a few hundred.
_GROWTH = 1000.0


def tiny(eps: float) -> float:
    """The share of its first size at which a variable counts as 0. Its error must not underflow."""
    return min(eps, 1e-20 / eps)


def floor(state: RootState, x: Array, stalled: Array | bool) -> Array:
    """The least size of a variable. One that tends to 0 has no relative precision."""
    typical = state.progress.typical
    least = xp.where(x == 0, 0, tiny(state.setup.eps) * typical)
    return xp.where(stalled, xp.maximum(least, xp.minimum(typical, max_norm(x))), least)


def holds(r: Array, noise: Array, polishing: Array, stalled: Array | bool = False) -> Array:
    """While steps are `polishing` r, it must be as small as rounding allows."""
    least = xp.mean(divide(r, noise) ** 2) <= BEST**2
    within = xp.all(xp.abs(r) <= xp.where(stalled, _AT_A_STALL, ZERO) * noise)
    return within & (least | ~polishing)


def after_step(search: RootSearch, x: Array, s: Array, eps: float) -> RootSearch:
    """With the count of outward steps, after a step s to x. Near any root, steps shrink."""
    change = xp.where((s * x > 0) & (xp.abs(s) > eps**0.5 * xp.abs(x)), s, 0)
    stride = xp.where(search.step.damped | (search.step.gain < 0.5), 0, max_norm(change))
    goes_on = (stride > search.stride / 2) & (search.stride > 0)
    return search._replace(
        stride=xp.where(goes_on, search.stride, stride),
        strides=xp.where(goes_on, search.strides + 1, 0),
    )


def after_growth(search: RootSearch, old: Array, x: Array) -> RootSearch:
    half = max_norm(x) / 2
    smaller = xp.where(max_norm(old) < half, old, search.mark)
    return select(max_norm(search.mark) < half, search._replace(mark=x, smaller=smaller), search)


def is_swamped(search: RootSearch, x: Array, r: Array, r_smaller: Array, eps: float) -> Array:
    """Whether x has grown until its rounding hides residuals that it has not removed.

    This is asked where J is singular. If the equations disagree, x runs off along the null space:
    the residuals hardly fall as it doubles, or the terms grow far beyond those at the start.
    """
    size = lambda v: two_norm(search.weights * v)
    noise = size(search.noise)
    hardly = size(r_smaller) <= ZERO * xp.maximum(size(r), noise)
    hardly &= max_norm(x) > max_norm(search.smaller)
    at_first = eps * size(search.first_r) + noise * divide(max_norm(search.first), max_norm(x))
    hardly &= size(r_smaller) > ZERO * at_first  # or the smaller point was a root already
    return xp.any(search.smaller != search.mark) & (hardly | (noise > _GROWTH * at_first))


def has_run_off(search: RootSearch) -> Array:
    return search.strides >= _STRIDES

"""A root in one variable from a change of sign, which needs no slope.

Points on both sides of the start lie ever farther out, until they reach the bounds or overflow.
Each change of sign between neighbours is bisected. So is the edge of the function's domain, since
a root may lie just inside it.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import select
from jaxqn._core.control import branch, while_loop
from jaxqn._core.engine import xp

# The k-th point is 2^(k/2 − 4 + (k/20)⁴) sizes away: close together near the start, and beyond the
# range of float64 by the last.
_POINTS = 136


class Sample(NamedTuple):
    x: Array
    r: Array


def search(
    sample: Callable[[Array], Sample], is_root: Callable[[Sample], Array], x0: Array, budget: Array
) -> tuple[Array, Array, Array]:
    """A point, whether it is a root, and the evaluations. `sample` keeps x within the bounds."""
    size, most = xp.where(x0 == 0, 1, xp.abs(x0)), xp.finfo(x0.dtype).max

    def widen(carry: tuple) -> tuple:
        inner, other, turn, _, _, count = carry
        k = (turn // 2).astype(x0.dtype)
        distance = xp.exp2(xp.log2(size) + k / 2 - 4 + (k / 20) ** 4)
        outer = sample(xp.clip(x0 + xp.where(turn % 2 == 0, distance, -distance), -most, most))

        def narrow() -> tuple[Array, Array, Array]:
            ends = select(xp.isnan(inner.r), (outer, inner), (inner, outer))
            best, crossed, spent = _bisect(sample, *ends, budget - count - 1)
            # Beside a pole rounding explains r too, but there it has grown.
            fallen = xp.abs(best.r) <= xp.fmax(xp.abs(inner.r), xp.abs(outer.r))
            return best.x, crossed & fallen & xp.isfinite(best.r) & is_root(best), spent

        differs = _opposite(inner.r, outer.r) | (xp.isnan(inner.r) != xp.isnan(outer.r))
        x, found, spent = branch(differs, narrow, lambda: (x0, xp.bool_(False), xp.int32(0)))
        onward = select(outer.r == 0, inner, outer)  # a 0 may be a tail that has underflowed
        return other, onward, turn + 1, x, found, count + spent + (outer.x != inner.x)

    def goes_on(carry: tuple) -> Array:
        *_, turn, _, found, count = carry
        return ~found & (turn < 2 * _POINTS) & (count < budget)

    start = sample(x0)
    first = start, start, xp.int32(0), x0, xp.bool_(False), xp.int32(1)
    return while_loop(goes_on, widen, first)[-3:]


def _bisect(
    sample: Callable[[Array], Sample], a: Sample, b: Sample, budget: Array
) -> tuple[Sample, Array, Array]:
    """The better of two neighbouring floats, whether r has changed sign, and the evaluations."""

    def halve(carry: tuple) -> tuple:
        a, b, crossed, _, count = carry
        middle = sample(_middle(a.x, b.x))
        ended = (middle.x == a.x) | (middle.x == b.x)
        crossed |= _opposite(a.r, middle.r)
        a, b = select(xp.sign(middle.r) == xp.sign(a.r), (middle, b), (a, middle))
        return a, b, crossed, ended | (crossed & (middle.r == 0)), count + 1

    first = a, b, _opposite(a.r, b.r), xp.bool_(False), xp.int32(0)
    goes_on = lambda carry: ~carry[3] & (carry[4] < budget)
    a, b, crossed, _, count = while_loop(goes_on, halve, first)
    return select(xp.abs(b.r) < xp.abs(a.r), b, a), crossed, count


def _opposite(r: Array, s: Array) -> Array:
    return xp.sign(r) * xp.sign(s) < 0


def _middle(a: Array, b: Array) -> Array:
    """The float with as many others on each side, so that each halving finds one bit."""
    integer = xp.dtype(f"int{8 * a.dtype.itemsize}")
    i, j = (xp.abs(v).view(integer) for v in (a, b))
    size = (i + (j - i) // 2).view(a.dtype)
    return xp.where(_opposite(a, b), 0, xp.where((a < 0) | (b < 0), -size, size))

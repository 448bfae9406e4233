"""A trust region: its radius, and the step of least model value in it (Moré and Sorensen).

The model is gᵀd + dᵀ(RᵀR + S)d/2, and its step is d = −(RᵀR + S + λI)⁻¹g for some damping λ ≥ 0.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, epsilon, max_norm, norm
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._linalg.factors import inverse_factor

# The textbook's shares of the predicted decrease that make a step poor and good, and the radius in
# lengths of a step that had to be shortened.
POOR, GOOD, _AFTER_SHORTENING = 0.25, 0.75, 1.5

# A step may be this much longer than the radius, which is only a guess itself.
_SLACK = 1.1

# Newton's iteration for λ as a rule takes one or two passes.
_MOST_PASSES = 12

# A column is dependent if the others cancel it to within this many roundings. Every column is
# then damped by as many roundings of its square, or noise would choose the step.
_ROUNDINGS = 10.0


class Step(NamedTuple):
    d: Array
    factor: Array  # F with d = −FᵀFg
    damping: Array
    with_secant: Array  # S is part of the model
    singular: Array  # R is singular
    gain: Array  # what Gauss-Newton's step would take off f
    reach: Array  # the largest entry of that step
    passes: Array
    done: Array


def next_radius(
    radius: Array,
    length: Array,
    quality: Array,
    shortened: Array | bool = False,
    poor: float = POOR,
    good: float = GOOD,
) -> Array:
    """After a step of this length, whose `quality` is the actual decrease over the predicted."""
    radius = xp.where(quality > good, xp.maximum(radius, 2 * length), radius)
    radius = xp.where(shortened, _AFTER_SHORTENING * length, radius)
    return xp.where(quality < poor, length / 2, radius)


def solve(R: Array, S: Array, g: Array, radius: Array, with_secant: Array) -> Step:
    """The first pass finds Gauss-Newton's step. S is left out if it makes the model indefinite."""
    norms, rounding = xp.sum(R * R, axis=0), _ROUNDINGS * epsilon(R)
    unused = norms == 0
    S = xp.where(unused[None] | unused[:, None], 0, S)

    def improve(last: Step) -> Step:
        first = last.passes == 0
        secant = last.with_secant & ~first
        floor = xp.where(last.singular, rounding * norms, 0)
        diagonal = xp.where(unused, 1, last.damping + floor)
        F = inverse_factor(R, diagonal, xp.where(secant, S, 0))
        F = xp.where(unused[None], 0, F)
        w = _times(F, g)
        d = _times(F.T, -w)
        length = norm(d)

        cancellation = xp.sum(F * F * norms[None])
        singular = first & ~(cancellation * rounding**2 < 1)
        indefinite = secant & ~(cancellation < xp.inf)
        again = singular | indefinite | (first & last.with_secant)
        too_long = ~again & (length > _SLACK * radius)
        q = _times(F, divide(d, length))
        return Step(
            d,
            F,
            last.damping + xp.where(too_long, divide(length / radius - 1, xp.sum(q * q)), 0),
            last.with_secant & ~indefinite,
            last.singular | singular,
            xp.where(first, xp.sum(w * w) / 2, last.gain),
            xp.where(first, max_norm(d), last.reach),
            last.passes + 1,
            ~(again | too_long) | (last.passes + 1 >= _MOST_PASSES),
        )

    zero, no = xp.zeros((), R.dtype), xp.bool_(False)
    blank = Step(
        xp.zeros_like(g), xp.zeros_like(R), zero, with_secant, no, zero, zero, xp.int32(0), no
    )
    return while_loop(lambda step: ~step.done, improve, blank)


def _times(A: Array, v: Array) -> Array:
    return xp.sum(A * v[None], axis=1)

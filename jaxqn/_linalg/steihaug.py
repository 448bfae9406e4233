"""Steihaug's conjugate gradients, for the least gᵀd + dᵀAd/2 within a radius, where A = JᵀJ."""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, sqrt, two_norm
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums
from jaxqn._linalg.inverse import Map

# The shares of the predicted decrease that make a step poor and good.
POOR, GOOD = 0.25, 0.75


class Truncated(NamedTuple):
    d: Array
    gain: Array  # what d takes off the model
    damped: Array  # d ends on the radius
    solved: Array  # or the residual is small enough
    products: Array


def steihaug(A: Map, g: Array, radius: Array, rtol: Array | float, max_iter: Array) -> Truncated:
    """The iterates grow ever longer, so the first to leave the region ends it."""
    size = two_norm(g)
    reach = xp.minimum(divide(radius, size), float(xp.finfo(g.dtype).max) ** 0.25)

    def improve(carry: tuple) -> tuple:
        (d, gain, *_, products), r, p, rr = carry
        Ap = A(p)
        curvature, dd, dp, pp = sums(p * Ap, d * d, d * p, p * p)
        room = reach**2 - dd
        to_radius = divide(room, dp + sqrt(dp**2 + pp * room))
        damped = ~(rr < to_radius * curvature)
        alpha = xp.where(damped, to_radius, rr / curvature)
        r = r - alpha * Ap
        (after,) = sums(r * r)
        gain += alpha * (rr - alpha * curvature / 2)
        now = Truncated(d + alpha * p, gain, damped, ~damped & (after <= rtol**2), products + 1)
        return now, r, r + after / rr * p, after

    def unsolved(carry: tuple) -> Array:
        now = carry[0]
        return ~(now.damped | now.solved) & (now.products < max_iter)

    zero, b = xp.zeros_like(size), divide(-g, size)
    first = Truncated(xp.zeros_like(g), zero, xp.bool_(False), size == 0, xp.int32(0))
    found = while_loop(unsolved, improve, (first, b, b, zero + 1))[0]
    return found._replace(d=size * found.d, gain=size * (size * found.gain))

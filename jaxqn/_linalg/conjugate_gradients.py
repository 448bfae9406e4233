"""Conjugate gradients for Az = b, where A is symmetric and may be singular."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, sqrt, two_norm
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums
from jaxqn._linalg.inverse import Map


class Solution(NamedTuple):
    z: Array
    residual: Array  # ‖b − Az‖, by the recurrence
    converged: Array
    curvature: Array  # the least along any direction that was tried
    gain: Array  # bᵀz − zᵀAz/2, at the last iterate
    damped: Array  # z ends on the radius
    products: Array


def conjugate_gradients(
    A: Map,
    b: Array,
    enough: Callable[[Array, Array], Array],
    *,
    max_iter: Array | int,
    weak: Array | float = 0.0,
    radius: Array | None = None,
    preconditioner: Map = lambda r: r,
    fall: float = 0.0,
) -> Solution:
    """Iterate until `enough(z, residual)`, or until a direction's curvature is below `weak`.

    They also end once the residual, as the preconditioner measures it, is at most `fall` of z.

    The iterates grow ever longer, so the first to leave the `radius` ends on it (Steihaug).
    With no radius they swing wildly near a singular direction. So the answer is then their running
    mean of least residual, as in MINRES.
    """

    def improve(carry: tuple) -> tuple:
        last, last_r, iterate, p, previous = carry
        z, r = iterate or (last.z, last_r)
        Mr = preconditioner(r)
        (rMr,) = sums(r * Mr)
        p = Mr + divide(rMr, previous) * p
        Ap = A(p)
        pAp, pp = sums(p * Ap, p * p)
        flat, damped = xp.abs(pAp) < weak * pp, last.damped
        alpha = xp.where(flat, 0, divide(rMr, pAp))
        if radius is not None:
            zz, zp = sums(z * z, z * p)
            room = radius**2 - zz
            to_radius = divide(room, zp + sqrt(zp**2 + pp * room))
            damped = ~(rMr < to_radius * pAp)
            alpha = xp.where(damped, to_radius, alpha)
        z, r = z + alpha * p, r - alpha * Ap
        if radius is None:
            share = divide(*sums(last_r * (last_r - r), (last_r - r) ** 2))
            iterate, z, r = (z, r), last.z + share * (z - last.z), last_r + share * (r - last_r)
        residual = xp.sqrt(sums(r * r)[0])
        converged = flat | enough(z, residual)
        converged = ~damped & (
            (converged | (rMr <= 2 * fall**2 * last.gain)) if fall else converged
        )
        least = xp.minimum(last.curvature, divide(xp.abs(pAp), pp))
        gain = last.gain + alpha * (rMr - alpha * pAp / 2)
        now = Solution(z, residual, converged, least, gain, damped, last.products + 1)
        return now, r, iterate, p, rMr

    def unsolved(carry: tuple) -> Array:
        now = carry[0]
        return ~(now.converged | now.damped) & xp.isfinite(now.residual) & (now.products < max_iter)

    z, zero, size = xp.zeros_like(b), xp.zeros((), b.dtype), xp.sqrt(sums(b * b)[0])
    first = Solution(z, size, enough(z, size), zero + 1, zero, xp.bool_(False), xp.int32(0))
    return while_loop(unsolved, improve, (first, b, (z, b) if radius is None else None, z, zero))[0]


def steihaug(A: Map, g: Array, radius: Array, rtol: Array | float, max_iter: Array) -> Solution:
    """The least gᵀz + zᵀAz/2 within the radius. It scales g, so that no square overflows."""
    size = two_norm(g)
    reach = xp.minimum(divide(radius, size), float(xp.finfo(g.dtype).max) ** 0.25)
    enough = lambda _, residual: residual <= rtol
    found = conjugate_gradients(A, divide(-g, size), enough, radius=reach, max_iter=max_iter)
    return found._replace(z=size * found.z, gain=size * (size * found.gain))

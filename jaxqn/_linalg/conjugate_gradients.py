"""Conjugate gradients for a symmetric A that may be singular."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._core.reduction import sums
from jaxqn._linalg.inverse import Map


class Solution(NamedTuple):
    z: Array
    residual: Array  # ‖b − Az‖, by the recurrence
    converged: Array
    curvature: Array  # the least along any direction that was tried


def conjugate_gradients(
    A: Map,
    b: Array,
    enough: Callable[[Array, Array], Array],
    *,
    weak: Array | float,
    max_iter: Array | int,
    preconditioner: Map = lambda r: r,
) -> Solution:
    """Solve Az = b until `enough(z, residual)`, or until a direction's curvature is below `weak`.

    Near a singular direction the iterates swing wildly. So the answer is their running mean of
    least residual, as in MINRES.
    """

    def improve(carry: tuple) -> tuple:
        mean, mean_r, z, r, p, previous, count = carry
        Mr = preconditioner(r)
        (rMr,) = sums(r * Mr)
        p = Mr + divide(rMr, previous) * p
        Ap = A(p)
        curvature, square = sums(p * Ap, p * p)
        stop = xp.abs(curvature) < weak * square
        alpha = xp.where(stop, 0, divide(rMr, curvature))
        z, r = z + alpha * p, r - alpha * Ap
        share = divide(*sums(mean_r * (mean_r - r), (mean_r - r) ** 2))
        mean_z, mean_r = mean.z + share * (z - mean.z), mean_r + share * (r - mean_r)
        least = xp.minimum(mean.curvature, divide(xp.abs(curvature), square))
        return solution(mean_z, mean_r, stop, least), mean_r, z, r, p, rMr, count + 1

    def solution(z: Array, r: Array, stop: Array | bool, least: Array) -> Solution:
        residual = xp.sqrt(sums(r * r)[0])
        return Solution(z, residual, stop | enough(z, residual), least)

    def unsolved(carry: tuple) -> Array:
        return ~carry[0].converged & xp.isfinite(carry[0].residual) & (carry[-1] < max_iter)

    zeros, zero = xp.zeros_like(b), xp.zeros((), b.dtype)
    first = solution(zeros, b, False, zero + 1), b, zeros, b, zeros, zero, xp.int32(0)
    return while_loop(unsolved, improve, first)[0]

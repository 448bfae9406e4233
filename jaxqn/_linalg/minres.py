"""Paige and Saunders's MINRES, for a symmetric A of norm about 1 that may be indefinite."""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arithmetic import divide, dot, epsilon, two_norm
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp
from jaxqn._linalg.inverse import Map


class _Iterate(NamedTuple):
    z: Array
    v: tuple[Array, Array]  # the last two vectors of Lanczos's process
    d: tuple[Array, Array]  # and of the directions
    rotations: tuple[Array, Array]  # the last two, each as (cosine, sine)
    beta: Array
    residual: Array
    singular: Array  # what is left of b lies in the null space
    steps: Array


def minres(A: Map, b: Array, rtol: float, max_iter: int) -> Array:
    """The z of least ‖b − Az‖, until that is `rtol` of ‖b‖."""

    def improve(now: _Iterate) -> _Iterate:
        (v_old, v), (d_old, d), ((c_old, s_old), (c, s)) = now.v, now.d, now.rotations
        p = A(v) - now.beta * v_old
        alpha = dot(v, p)
        p = p - alpha * v
        beta = xp.sqrt(dot(p, p))
        delta = c * c_old * now.beta + s * alpha
        gamma = c * alpha - s * c_old * now.beta
        singular = xp.hypot(gamma, c * beta) <= 16 * epsilon(b)
        pivot = xp.hypot(gamma, beta)
        rotation = divide(xp.stack([gamma, beta]), pivot)
        d_new = divide(v - delta * d - s_old * now.beta * d_old, pivot)
        z = xp.where(singular, now.z, now.z + rotation[0] * now.residual * d_new)
        pairs = (v, divide(p, beta)), (d, d_new), (now.rotations[1], rotation)
        return _Iterate(z, *pairs, beta, -rotation[1] * now.residual, singular, now.steps + 1)

    def unsolved(now: _Iterate) -> Array:
        return (xp.abs(now.residual) > rtol * size) & ~now.singular & (now.steps < max_iter)

    size, zeros, none = two_norm(b), xp.zeros_like(b), xp.array([1, 0], b.dtype)
    pairs = (zeros, divide(b, size)), (zeros, zeros), (none, none)
    first = _Iterate(zeros, *pairs, xp.zeros_like(size), size, xp.bool_(False), xp.int32(0))
    return while_loop(unsolved, improve, first).z

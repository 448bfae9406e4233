"""Paige and Saunders's MINRES, for a symmetric A of norm about 1 that may be indefinite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arithmetic import divide, dot, epsilon, two_norm
from jaxqn._core.sharding import on_mesh
from jaxqn._hessian.inverse import Map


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
        p -= alpha * v
        beta = jnp.sqrt(dot(p, p))
        delta = c * c_old * now.beta + s * alpha
        gamma = c * alpha - s * c_old * now.beta
        singular = jnp.hypot(gamma, c * beta) <= 16 * epsilon(b)
        pivot = jnp.hypot(gamma, beta)
        rotation = divide(jnp.stack([gamma, beta]), pivot)
        d_new = divide(v - delta * d - s_old * now.beta * d_old, pivot)
        z = jnp.where(singular, now.z, now.z + rotation[0] * now.residual * d_new)
        pairs = (v, divide(p, beta)), (d, d_new), (now.rotations[1], rotation)
        return _Iterate(z, *pairs, beta, -rotation[1] * now.residual, singular, now.steps + 1)

    def unsolved(now: _Iterate) -> Array:
        return (jnp.abs(now.residual) > rtol * size) & ~now.singular & (now.steps < max_iter)

    size, zeros, none = two_norm(b), jnp.zeros_like(b), jnp.array([1, 0], b.dtype)
    pairs = (zeros, divide(b, size)), (zeros, zeros), (none, none)
    first = _Iterate(zeros, *pairs, jnp.zeros_like(size), size, jnp.bool_(False), jnp.int32(0))
    return lax.while_loop(unsolved, improve, on_mesh(first)).z

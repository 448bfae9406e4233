"""Corrections by GMRES, with a bound on their error: at most ‖A⁻¹‖ times their residual.

The residual that rounding x leaves has almost no share along the weak directions of A, so a solve
for it may end before it meets them. An arbitrary vector has, and a solve for one measures ‖A⁻¹‖.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, norm, two_norm
from jaxqn._core.sharding import on_mesh
from jaxqn._equations.correction import EXPLAINED, NEGLIGIBLE, VAGUE, in_roundings
from jaxqn._hessian import Map, gmres
from jaxqn._hessian.gmres import Cycle, Progress, Recycled

# An arbitrary vector has a share of about 1/√n along any direction, and seldom this part of that.
LEAST_SHARE = 1e-3

# A correction is solved for until its error is at most this share of it, or negligible.
_ACCURACY = 0.02

# The directions of a cycle only bound ‖A⁻¹‖ from below, and least well if A is indefinite.
_UNDERRATED = 16.0


class Effort(NamedTuple):
    recycled: Recycled
    amplification: Array  # ‖A⁻¹‖, or 0 if it is still to be measured
    each: Array  # the most products for one solve,
    room: Array  # and for all


class Corrections(NamedTuple):
    z: Array  # for b, and for the noise. The next three are as in `Correction`.
    resolved: Array
    singular: Array
    vague: Array
    cut: Array  # a solve has taken all the products that it may
    amplification: Array
    products: Array


def corrections(
    A: Map, b: Array, noise: Array, rounding: Array, effort: Effort, eps: float
) -> Corrections:
    """A⁻¹b, and A⁻¹·noise unless the first is negligible, for an A whose rows have a size of 1."""
    root_n, progress = b.size**0.5, Progress.slowest(b)

    def solve(carry: tuple, task: tuple) -> tuple:
        (recycled, amplification, products, settled), (side, probing) = carry, task
        size = two_norm(side)

        def target(so_far: Cycle) -> Array:
            known = jnp.maximum(amplification, so_far.amplification)
            measured = (amplification > 0) | (eps * known >= 1)
            error = jnp.maximum(NEGLIGIBLE, _ACCURACY * in_roundings(size * so_far.z, rounding))
            left = root_n * error / (_UNDERRATED * known * jnp.mean(divide(size, rounding)))
            return jnp.where(probing, jnp.where(measured, jnp.inf, LEAST_SHARE / root_n), left)

        budget = jnp.where(settled, 0, jnp.minimum(effort.each, effort.room - products))
        found, recycled = gmres.restarted(A, divide(side, size), recycled, target, budget, progress)
        z, left = size * found.z, norm(found.residual)
        resolved = left <= target(found)
        cut = ~resolved & ~settled & (found.products >= budget)
        negligible = ~probing & resolved & (size > 0) & (in_roundings(z, rounding) <= NEGLIGIBLE)
        least = jnp.where(probing & ~resolved, 1 / eps, amplification)
        amplification = jnp.fmax(least, found.amplification)
        carry = recycled, amplification, products + found.products, settled | negligible | cut
        return carry, (z, size * left, resolved, cut)

    first = on_mesh((effort.recycled, effort.amplification, jnp.int32(0), jnp.bool_(False)))
    tasks = jnp.stack([arbitrary(b, 0), b, noise]), on_mesh(jnp.array([True, False, False]))
    solved: tuple = lax.scan(solve, first, tasks)
    (_, amplification, products, _), (z, left, resolved, cut) = solved

    # A share along the null space is either left over, or amplified by rounding.
    lengths, singular = jax.vmap(two_norm)(z), ~resolved[1] | (eps * amplification >= 1)
    _, share, of_noise = left + divide(lengths, amplification)
    vague = singular & (left[2] + eps * lengths[2] > VAGUE / root_n * two_norm(noise))
    singular &= share <= EXPLAINED * of_noise
    return Corrections(z[1:], resolved[1], singular, vague, jnp.any(cut), amplification, products)

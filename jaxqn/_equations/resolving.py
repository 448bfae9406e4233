"""Corrections by GMRES, with a bound on their error: at most ‖A⁻¹‖ times their residual.

The residual that rounding x leaves has almost no share along the weak directions of A, so a solve
for it may end before it meets them. An arbitrary vector has, and a solve for one measures ‖A⁻¹‖.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, norm, select, two_norm
from jaxqn._core.sharding import on_mesh
from jaxqn._equations.correction import EXPLAINED, LONG, NEGLIGIBLE, in_roundings
from jaxqn._hessian import Map, gmres
from jaxqn._hessian.gmres import Cycle, Progress, Recycled

# An arbitrary vector has a share of about 1/√n along any direction, and seldom this part of that.
LEAST_SHARE = 1e-3

# A correction is solved for until its error is at most this share of it, or negligible.
_ACCURACY = 0.02

# The directions of a cycle only bound ‖A⁻¹‖ from below, and least well if A is indefinite.
_UNDERRATED = 16.0

# A is singular to rounding once eps·‖A⁻¹‖ reaches this, since a long sum errs by a few roundings.
_SINGULAR = 0.25

# One sample of the noise in 40 falls short of its typical effect by this factor, by chance.
_CHANCE = 32.0


class Effort(NamedTuple):
    recycled: Recycled
    amplification: Array  # ‖A⁻¹‖, or 0 if it is still to be measured
    each: Array  # the most products for one solve,
    room: Array  # and for all


class Corrections(NamedTuple):
    z: Array  # for b, and for the sample of the noise that has the most effect
    left: Array  # the norm of b's residual, and the largest among the samples'
    resolved: Array  # the first. This and the next two are as in `Correction`.
    singular: Array
    vague: Array
    cut: Array  # a solve has taken all the products that it may
    amplification: Array
    products: Array


# The right-hand sides, in order. The samples of the noise come last.
_PROBE, _RESIDUAL = 0, 1


def corrections(
    A: Map, b: Array, errors: Array, rounding: Array, effort: Effort, eps: float
) -> Corrections:
    """A⁻¹b, and A⁻¹ of as many `errors` as its verdict needs. The rows of A have a size of 1."""
    root_n, progress = b.size**0.5, Progress.slowest(b)
    typical = two_norm(errors.ravel()) / len(errors) ** 0.5 / root_n  # along any one direction

    def solve(carry: tuple, task: tuple) -> tuple[tuple, None]:
        (last, recycled, settled), (k, side) = carry, task
        size, probing = two_norm(side), k == _PROBE

        def target(so_far: Cycle) -> Array:
            known = jnp.maximum(last.amplification, so_far.amplification)
            measured = (last.amplification > 0) | (eps * known >= 1)
            error = jnp.maximum(NEGLIGIBLE, _ACCURACY * in_roundings(size * so_far.z, rounding))
            left = root_n * error / (_UNDERRATED * known * jnp.mean(divide(size, rounding)))
            return jnp.where(probing, jnp.where(measured, jnp.inf, LEAST_SHARE / root_n), left)

        budget = jnp.where(settled, 0, jnp.minimum(effort.each, effort.room - last.products))
        found, recycled = gmres.restarted(A, divide(side, size), recycled, target, budget, progress)
        resolved = norm(found.residual) <= target(found)
        least = jnp.where(probing & ~resolved, 1 / eps, last.amplification)
        z, left = size * found.z, size * norm(found.residual)
        slot = jnp.int32(k > _RESIDUAL)
        larger = ~probing & (two_norm(z) > two_norm(last.z[slot]))
        now = last._replace(
            z=select(larger, last.z.at[slot].set(z), last.z),
            left=last.left.at[slot].max(jnp.where(probing, 0, left)),
            resolved=jnp.where(k == _RESIDUAL, resolved, last.resolved),
            cut=~resolved & (found.products >= budget),
            amplification=jnp.fmax(least, found.amplification),
            products=last.products + found.products,
        )
        now, doubtful = _judged(now, rounding, typical, eps)
        negligible = now.resolved & (size > 0) & (in_roundings(now.z[0], rounding) <= NEGLIGIBLE)
        enough = now.cut | negligible | ((k > _RESIDUAL) & ~doubtful)
        return (select(settled, last, now), recycled, settled | enough), None

    no, zeros = jnp.bool_(False), jnp.zeros_like(errors[:2])
    none = Corrections(zeros, zeros[:, 0], no, no, no, no, effort.amplification, jnp.int32(0))
    sides = jnp.vstack([arbitrary(b, 0), b, errors])
    tasks = on_mesh(jnp.arange(len(sides), dtype=jnp.int32)), sides
    return lax.scan(solve, on_mesh((none, effort.recycled, no)), tasks)[0][0]


def _judged(
    found: Corrections, rounding: Array, typical: Array, eps: float
) -> tuple[Corrections, Array]:
    """With its verdict, and whether another sample of the noise could well change that."""
    lengths = jax.vmap(two_norm)(found.z)
    d, stray = (in_roundings(z, rounding) for z in found.z)
    weak = ~found.resolved | (eps * found.amplification >= _SINGULAR) | (eps * stray > LONG)
    # A share along the null space is either left over, or amplified by rounding.
    share, of_noise = found.left + divide(lengths, found.amplification)
    effects = jnp.array([EXPLAINED * stray, EXPLAINED * of_noise, found.left[1] + eps * lengths[1]])
    needed = jnp.array([d, share, typical / _CHANCE])
    _, explained, vague = effects >= needed
    near = (effects < needed) & (_CHANCE * effects > needed)
    doubtful = jnp.where(weak, near[1] | near[2], near[0])
    return found._replace(singular=weak & explained, vague=weak & vague & (typical > 0)), doubtful

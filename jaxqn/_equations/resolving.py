"""Corrections by GMRES, with a bound on their error: at most ‖A⁻¹‖ times their residual.

The residual that rounding x leaves has almost no share along the weak directions of A, so a solve
for it may end before it meets them. An arbitrary vector has, and a solve for one measures ‖A⁻¹‖.
"""

from typing import NamedTuple

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, indices, norm, select, two_norm, with_rows
from jaxqn._core.control import at_once, scan
from jaxqn._core.engine import xp
from jaxqn._equations.correction import EXPLAINED, LONG, NEGLIGIBLE, in_roundings
from jaxqn._linalg import Map, gmres
from jaxqn._linalg.gmres import Cycle, Progress, Recycled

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
            known = xp.maximum(last.amplification, so_far.amplification)
            measured = (last.amplification > 0) | (eps * known >= 1)
            error = xp.maximum(NEGLIGIBLE, _ACCURACY * in_roundings(size * so_far.z, rounding))
            left = root_n * error / (_UNDERRATED * known * xp.mean(divide(size, rounding)))
            return xp.where(probing, xp.where(measured, xp.inf, LEAST_SHARE / root_n), left)

        budget = xp.where(settled, 0, xp.minimum(effort.each, effort.room - last.products))
        found, recycled = gmres.restarted(A, divide(side, size), recycled, target, budget, progress)
        resolved = norm(found.residual) <= target(found)
        least = xp.where(probing & ~resolved, 1 / eps, last.amplification)
        z, left = size * found.z, size * norm(found.residual)
        slot = xp.int32(k > _RESIDUAL)
        larger = ~probing & (two_norm(z) > two_norm(last.z[slot]))
        now = last._replace(
            z=select(larger, with_rows(last.z, slot, z[None]), last.z),
            left=xp.maximum(last.left, xp.where(~probing & (indices(2) == slot), left, 0)),
            resolved=xp.where(k == _RESIDUAL, resolved, last.resolved),
            cut=~resolved & (found.products >= budget),
            amplification=xp.fmax(least, found.amplification),
            products=last.products + found.products,
        )
        now, doubtful = _judged(now, rounding, typical, eps)
        negligible = now.resolved & (size > 0) & (in_roundings(now.z[0], rounding) <= NEGLIGIBLE)
        enough = now.cut | negligible | ((k > _RESIDUAL) & ~doubtful)
        return (select(settled, last, now), recycled, settled | enough), None

    no, zeros = xp.bool_(False), xp.zeros_like(errors[:2])
    none = Corrections(zeros, zeros[:, 0], no, no, no, no, effort.amplification, xp.int32(0))
    sides = xp.vstack([arbitrary(b, 0), b, errors])
    tasks = xp.arange(len(sides), dtype=xp.int32), sides
    return scan(solve, (none, effort.recycled, no), tasks)[0][0]


def _judged(
    found: Corrections, rounding: Array, typical: Array, eps: float
) -> tuple[Corrections, Array]:
    """With its verdict, and whether another sample of the noise could well change that."""
    lengths = at_once(two_norm, found.z)
    d, stray = (in_roundings(z, rounding) for z in found.z)
    weak = ~found.resolved | (eps * found.amplification >= _SINGULAR) | (eps * stray > LONG)
    # A share along the null space is either left over, or amplified by rounding.
    share, of_noise = found.left + divide(lengths, found.amplification)
    effects = xp.array([EXPLAINED * stray, EXPLAINED * of_noise, found.left[1] + eps * lengths[1]])
    needed = xp.array([d, share, typical / _CHANCE])
    _, explained, vague = effects >= needed
    near = (effects < needed) & (_CHANCE * effects > needed)
    doubtful = xp.where(weak, near[1] | near[2], near[0])
    return found._replace(singular=weak & explained, vague=weak & vague & (typical > 0)), doubtful

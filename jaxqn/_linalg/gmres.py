"""GMRES for an A that need not be symmetric, in cycles that recycle their last answers.

Each direction p is stored with Ap, and these are made orthonormal, as in the method GCR. The last
answers come first, as in de Sturler's GCRO. They hold the weak directions, which a restart loses.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import divide, dot, epsilon, indices, matmul, norm, two_norm, with_rows
from jaxqn._core.control import each, while_loop
from jaxqn._core.engine import xp
from jaxqn._linalg.inverse import Map

# The directions of one cycle, and how many of them may be recycled.
WIDTH, RECYCLED = 30, 10

# While the residual falls this fast it is the best next direction. Otherwise the last Ap is, since
# residuals are then nearly parallel (Jiránek and Rozložník's adaptive simpler GMRES).
_FALL = 0.9

# Each round of refinement reaches rows that are smaller by √eps: in float32, by 1e-20 in all.
_ROUNDS = 6


class Progress(NamedTuple):
    """A solve gives up unless its residual falls to this share within so many cycles."""

    fall: float
    patience: int

    @classmethod
    def slowest(cls, b: Array) -> "Progress":
        """On a grid of n points in a line, a product takes only 1/n off a smooth residual."""
        return cls(1 - 1 / max(b.size, 10), min(3 + b.size // WIDTH, 30))


_HALVING = Progress(0.5, 20)


class Recycled(NamedTuple):
    directions: Array  # the newest first
    used: Array

    @classmethod
    def none(cls, b: Array) -> "Recycled":
        return cls(xp.zeros((RECYCLED, b.size), b.dtype), xp.int32(0))

    def after(self, z: Array) -> "Recycled":
        directions = xp.concatenate([divide(z, two_norm(z))[None], self.directions[:-1]])
        return Recycled(directions, xp.minimum(self.used + 1, RECYCLED))


class Cycle(NamedTuple):
    z: Array
    residual: Array  # b − Az, by the recurrence
    products: Array
    amplification: Array  # the largest ‖p‖/‖Ap‖ so far, which is at most ‖A⁻¹‖

    @classmethod
    def first(cls, b: Array) -> "Cycle":
        return cls(xp.zeros_like(b), b, xp.int32(0), xp.zeros((), b.dtype))


def cycle(A: Map, b: Array, recycled: Recycled, target: Array, budget: Array | int) -> Cycle:
    """Until ‖b − Az‖ is at most `target`, for an A and a b whose squares are in range."""

    def improve(carry: tuple) -> tuple:
        (z, residual, k, amplification), P, Q, fresh = carry
        p = xp.where(k < recycled.used, recycled.directions[xp.minimum(k, RECYCLED - 1)], fresh)
        Ap = A(p)
        shares = matmul(Q, Ap)
        q, p = Ap - matmul(shares, Q), p - matmul(shares, P)
        length = norm(q)
        scale = xp.where(length > 100 * epsilon(b) * norm(Ap), 1 / length, 0)
        q, p = (xp.where(scale > 0, scale * v, 0) for v in (q, p))
        gain = dot(q, residual)
        slow = (gain**2 < (1 - _FALL**2) * dot(residual, residual)) & (k >= recycled.used)
        after = Cycle(z + gain * p, residual - gain * q, k + 1, xp.maximum(amplification, norm(p)))
        fresh = xp.where(slow & (scale > 0), q, divide(after.residual, norm(after.residual)))
        return after, with_rows(P, k, p[None]), with_rows(Q, k, q[None]), fresh

    def unsolved(carry: tuple) -> Array:
        _, residual, k, _ = carry[0]
        return (norm(residual) > target) & (k < xp.minimum(WIDTH, budget))

    blank = xp.zeros((WIDTH, b.size), b.dtype)
    first = Cycle.first(b), blank, blank, divide(b, norm(b))
    return while_loop(unsolved, improve, first)[0]


def restarted(
    A: Map,
    b: Array,
    recycled: Recycled,
    target: Callable[[Cycle], Array],
    budget: Array | int,
    progress: Progress,
) -> tuple[Cycle, Recycled]:
    """Cycles for a b of length 1, until `target` is met or they make no `progress`."""

    def improve(carry: tuple) -> tuple:
        last, recycled, record, idle = carry
        new = cycle(A, last.residual, recycled, target(last), budget - last.products)
        fallen = norm(new.residual) < progress.fall * record
        record, idle = xp.where(fallen, norm(new.residual), record), xp.where(fallen, 0, idle + 1)
        amplification = xp.maximum(last.amplification, new.amplification)
        total = Cycle(last.z + new.z, new.residual, last.products + new.products, amplification)
        return total, recycled.after(new.z), record, idle

    def unsolved(carry: tuple) -> Array:
        last, *_, idle = carry
        return (
            (norm(last.residual) > target(last))
            & (last.products < budget)
            & (idle < progress.patience)
        )

    first = Cycle.first(b), recycled, norm(b), xp.int32(0)
    return while_loop(unsolved, improve, first)[:2]


def solve(A: Map, b: Array, rtol: Array | float, max_iter: int) -> Array:
    """The z with ‖b − Az‖ at most `rtol` of ‖b‖, or else the best that was found."""
    size, target = two_norm(b), lambda _: xp.asarray(rtol, b.dtype)
    return size * restarted(A, divide(b, size), Recycled.none(b), target, max_iter, _HALVING)[0].z


def refined(A: Map, b: Array, rtol: float, max_iter: int) -> Array:
    """`solve`, and then again for the rows whose terms are too small to show in the norm."""
    eps = epsilon(b)

    def improve(carry: tuple) -> tuple:
        z, left, rounds = carry
        z = z + solve(A, left, xp.where(rounds == 0, rtol, max(rtol, eps**0.5)), max_iter)
        products = each(lambda k: xp.abs(A(z * arbitrary(z, k))), indices(2))
        left, terms = b - A(z), xp.abs(b) + xp.sum(products, axis=0)
        return (
            z,
            xp.where(xp.abs(left) > max(100 * rtol, eps ** (2 / 3)) * terms, left, 0),
            rounds + 1,
        )

    unsolved = lambda carry: xp.any(carry[1] != 0) & (carry[2] < _ROUNDS)
    return while_loop(unsolved, improve, (xp.zeros_like(b), b, xp.int32(0)))[0]

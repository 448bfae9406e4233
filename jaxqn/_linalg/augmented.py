"""Solving with a fit's Hessian AᵀA + S without squaring κ(A), by the augmented system

    Sz + Aᵀu = b
    Az −   u = c.

A right side Aᵀc that is rounded as a whole is already wrong by eps·κ² in z, so c is kept apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxqn._core.arithmetic import divide, matmul, max_norm, two_norm
from jaxqn._core.control import at_once, rarely, while_loop
from jaxqn._core.engine import xp
from jaxqn._linalg.conjugate_gradients import Solution, conjugate_gradients
from jaxqn._linalg.direct import Spectrum, products_with
from jaxqn._linalg.factors import solve_triangular, triangular_factor
from jaxqn._linalg.inverse import Map, is_recovered, strong_curvature

Pair = tuple[Array, Array]

# Rounding the entries of A changes z by about eps/5σ, for the least singular value σ in scaled
# variables. So a σ of this many eps leaves it right to 1%.
_LEAST = 20.0

# Each pass leaves about eps/σ of the error. Refinement ends once a pass changes z by under the
# first share, and has failed if the last pass changes it by over the second.
_PASSES, _SETTLED, _UNSETTLED = 4, 1e-3, 1e-2


class Squares(NamedTuple):
    """Products with A, Aᵀ and S."""

    push: Map
    pull: Map
    rest: Map

    def eliminating(self, solve: Map, sides: Pair) -> Pair:
        """(z, u) by a `solve` with the Hessian itself."""
        b, c = sides
        z = solve(b + self.pull(c))
        return z, self.push(z) - c


class Solver(NamedTuple):
    """Given whether it is wanted, `solve` gives (z, u) and whether they are accurate."""

    solve: Callable[[Pair, Array], tuple[Pair, Array]]
    resolved: Array  # no direction is too weak for it


def factored(
    columns: Callable[[], Array], rest: Map, used: Array, eps: float, wanted: Array
) -> Solver:
    """From Aᵀ, in a basis P that makes the columns of AP orthonormal.

    With AP exact to rounding, what is left of the problem is well conditioned.
    """

    def factor() -> tuple[Array, Array, Array, Array]:
        At = xp.where(used[:, None], columns(), 0)
        norms, both = at_once(two_norm, At), used[:, None] & used[None]
        scale = divide(1.0, _power_of_two(norms))
        At, left_out = scale[:, None] * At, xp.diag((~used).astype(At.dtype))
        R = triangular_factor(xp.concatenate([At, left_out], axis=1), in_kernel=False)
        basis = xp.where(both, solve_triangular(R, xp.eye(len(R), dtype=R.dtype)).T, 0)
        Pt, Yt = basis * scale[None], _accurate_product(basis, At)
        SP = xp.where(both, products_with(rest, Pt), 0)
        curved, squared = matmul(Pt, SP.T), matmul(Yt, Yt.T)
        sizes = xp.sqrt(xp.diag(squared) + xp.abs(xp.diag(curved)))
        spectrum = Spectrum.of(squared + curved, divide(1.0, sizes), strong_curvature(eps), eps)
        middle, unit = spectrum.inverse(), Pt * norms[None]
        largest = max_norm(xp.linalg.eigvalsh(matmul(unit.T, matmul(middle, unit))))
        return Pt, Yt, middle, ~xp.any(spectrum.weak) & (largest * (_LEAST * eps) ** 2 <= 1)

    blank = jax.tree.map(xp.zeros_like, jax.eval_shape(factor := jax.jit(factor)))
    Pt, Yt, middle, resolved = rarely(wanted, factor, blank)

    def solve(sides: Pair, _: Array) -> tuple[Pair, Array]:
        b, c = sides
        y = matmul(middle, matmul(Pt, b) + matmul(Yt, c))
        return (matmul(y, Pt), matmul(y, Yt) - c), resolved

    return Solver(solve, resolved)


def _power_of_two(a: Array) -> Array:
    """The next one above a > 0. Scaling by it rounds nothing."""
    return xp.where(a > 0, xp.ldexp(xp.ones_like(a), xp.frexp(a)[1]), 0)


def _accurate_product(a: Array, b: Array) -> Array:
    """`a @ b`, with half as many digits again for terms that cancel, by Ozaki's splitting.

    The leading parts lie on a grid so coarse that every partial sum of their product is exact.
    """

    def leading(matrix: Array, axis: int) -> Array:
        size = _power_of_two(xp.sqrt(xp.sum(matrix**2, axis, keepdims=True)))
        unit = size * 2.0 ** -(xp.finfo(matrix.dtype).nmant // 2)
        return xp.round(divide(matrix, unit)) * unit

    a_high, b_high = leading(a, 1), leading(b, 0)
    return matmul(a_high, b_high) + (matmul(a_high, b - b_high) + matmul(a - a_high, b))


def refined(
    squares: Squares,
    root_diagonal: Array,
    rough: Map | None,
    weak: Array,
    eps: float,
    max_iter: int,
    wanted: Array,
) -> Solver:
    """By conjugate gradients, and refinement on the augmented system, in linear memory.

    `rough` is an inverse Hessian that preconditions them. `weak` is what was not recovered of a
    known answer at the Hessian's own precision.
    """
    scale, least = divide(1.0, root_diagonal), (_LEAST * eps) ** 2
    hessian = lambda z: squares.pull(squares.push(z)) + squares.rest(z)
    scaled = lambda v: xp.where(scale > 0, scale * hessian(scale * v), 0)
    eased = lambda r: root_diagonal * rough(root_diagonal * r) if rough else r

    def solution(b: Array) -> Solution:
        size = two_norm(b)
        enough = lambda _, residual: residual <= eps
        found = conjugate_gradients(
            scaled, divide(b, size), enough, weak=least, max_iter=max_iter, preconditioner=eased
        )
        return found._replace(
            z=size * found.z, converged=found.converged & (found.curvature > least)
        )

    def recover(carry: tuple) -> tuple:
        left, _, passes = carry
        found = solution(scaled(left))
        return left - found.z, found.converged, passes + 1

    missing = lambda carry: carry[1] & ~is_recovered(carry[0]) & (carry[2] < _PASSES - 1)
    first = (root_diagonal * weak, wanted, xp.int32(0))
    left, converged, _ = while_loop(missing, recover, first)

    def solve(sides: Pair, wanted: Array) -> tuple[Pair, Array]:
        b, c = sides

        def refine(carry: tuple) -> tuple:
            (z, u), _, passes = carry
            f, g = b - squares.rest(z) - squares.pull(u), c - squares.push(z) + u
            found = solution(xp.where(scale > 0, scale * (f + squares.pull(g)), 0))
            dz = scale * found.z
            z, u = z + dz, u + (squares.push(dz) - g)
            change = divide(two_norm(found.z), two_norm(root_diagonal * z) + two_norm(c))
            # The first pass may be all error, however small it is.
            change = xp.where(found.converged, xp.where(passes == 0, 1, change), xp.nan)
            return (z, u), change, passes + 1

        unsettled = lambda carry: (carry[1] > _SETTLED) & (carry[2] < _PASSES)
        zeros = jax.tree.map(xp.zeros_like, sides)
        first = (zeros, wanted.astype(b.dtype), xp.int32(0))
        answer, change, _ = while_loop(unsettled, refine, first)
        return answer, change <= _UNSETTLED

    return Solver(solve, converged & is_recovered(left))

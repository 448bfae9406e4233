"""Factors of independent blocks and of bands, in plain array operations.

Each block of variables is eliminated by a QR factorisation of its rows, so that JᵀJ = RᵀR. Shared
variables come last, by the Cholesky factor of their Schur complement. Right sides are columns.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqn._core.arithmetic import diagonal, epsilon, matmul
from jaxqn._core.control import scan, while_loop
from jaxqn._core.engine import xp
from jaxqn._linalg import Map
from jaxqn._linalg.factors import solve_triangular
from jaxqn._sparse.pattern import constant

# A model of curves seldom shares more variables, and five cameras do.
_FEW = 40

# The Schur complement loses about this many roundings of its diagonal, or else a multiple of that.
_ROUNDINGS = 10.0


class _Factor(NamedTuple):
    """Of arrays with a block in each row."""

    down: Map  # R⁻ᵀ
    up: Map  # R⁻¹
    rotate: Map  # Qᵀ


@dataclasses.dataclass(frozen=True, eq=False)
class Blocks:
    rows: np.ndarray  # of each block, padded with m
    columns: np.ndarray  # padded with n

    name: ClassVar[str] = "independent blocks"

    def factor(self, J: Any, roots: Array, with_q: bool) -> _Factor:
        """Of J above a diagonal of `roots`."""
        Q, R = _qr(xp.concatenate([J.blocks(self.rows, self.columns), roots], axis=1), with_q)
        inverse = _inverse(R)
        return _Factor(
            functools.partial(matmul, inverse.mT),
            functools.partial(matmul, inverse),
            lambda b: matmul(Q[:, : b.shape[1]].mT, b),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Band(Blocks):
    """The rows of a block also read the next. What is left of them passes on as a triangle T."""

    name: ClassVar[str] = "a band"

    def factor(self, J: Any, roots: Array, with_q: bool) -> _Factor:
        size, height = self.columns.shape[1], self.rows.shape[1]
        following = np.vstack([self.columns[1:], np.full((1, size), J.shape[1], np.int32)])
        widened = lambda A: xp.concatenate([A, xp.zeros_like(A)], axis=-1)
        fronts = J.blocks(self.rows, np.hstack([self.columns, following]))

        def eliminate(T: Array, front: Array) -> tuple[Array, tuple]:
            Q, R = _qr(xp.concatenate([widened(T), front]), with_q)
            return R[size:, size:], (Q[: size + height], R[:size, :size], R[:size, size:])

        fronts = xp.concatenate([fronts, widened(roots)], axis=1)
        _, (Q, R, beside) = scan(eliminate, xp.zeros_like(roots[0]), fronts)
        inverse = _inverse(R)
        coupling = matmul(inverse, beside)

        def down(b: Array) -> Array:
            step = lambda taken, row: (matmul(row[0].T, left := row[1] - taken), left)
            return matmul(inverse.mT, scan(step, xp.zeros_like(b[0]), (coupling, b))[1])

        def up(y: Array) -> Array:
            step = lambda later, row: (z := row[1] - matmul(row[0], later), z)
            rows = coupling[::-1], matmul(inverse, y)[::-1]
            return scan(step, xp.zeros_like(y[0]), rows)[1][::-1]

        def rotate(b: Array) -> Array:
            def step(left: Array, row: tuple) -> tuple[Array, Array]:
                y = matmul(row[0].T, xp.concatenate([left, row[1]]))
                return y[size:], y[:size]

            return scan(step, xp.zeros((size, b.shape[2]), b.dtype), (Q, b))[1]

        return _Factor(down, up, rotate)


@dataclasses.dataclass(frozen=True, eq=False)
class Elimination:
    interior: Blocks
    shared: np.ndarray
    n: int

    remembers: ClassVar[bool] = False
    ridge: ClassVar[float] = 0.0  # it needs none of its own

    @property
    def name(self) -> str:
        count = len(self.shared)
        return self.interior.name + f" and {count:,} shared variable{'s' * (count > 1)}" * (
            count > 0
        )

    @property
    def is_narrow(self) -> bool:
        """Whether few variables are shared, as in a global fit of curves."""
        return len(self.shared) <= _FEW

    def normal(self, J: Any, damping: Array) -> Map:
        """(JᵀJ + diag(damping))⁻¹."""
        columns, shared = self.interior.columns, constant(self.shared)
        down, up, _ = self.interior.factor(J, self._roots(damping), with_q=False)
        if not len(self.shared):
            return lambda b: self._in_order(up(down(_taken(b, columns))), b[:0])
        border = J.gram_columns(self.shared)
        W = down(_taken(border, columns)).reshape(columns.size, -1)
        L = _cholesky(border[shared] + xp.diag(damping[shared]), matmul(W.T, W))

        def solve(b: Array) -> Array:
            y = down(_taken(b, columns))
            left = b[shared] - matmul(y.reshape(columns.size, -1).T, W).T
            z = solve_triangular(L, solve_triangular(L, left, lower=True), "T", lower=True)
            return self._in_order(up(y - matmul(W, z).reshape(y.shape)), z)

        return solve

    def inverse(self, J: Any) -> tuple[Map, Map]:
        """J⁻¹, and under a derivative its transpose."""
        roots = self._roots(xp.zeros(J.shape[1], J.dtype))
        _, up, rotate = self.interior.factor(J, roots, with_q=True)
        solve: Callable = lambda b: self._in_order(up(rotate(_taken(b, self.interior.rows))), b[:0])
        return solve, lambda c: jax.vjp(solve, c)[1](c)[0]

    def _roots(self, damping: Array) -> Array:
        """A diagonal matrix for each block, with 1 for its padding."""
        roots = xp.sqrt(xp.append(damping, xp.ones(1, damping.dtype)))[
            constant(self.interior.columns)
        ]
        return roots[:, :, None] * xp.eye(roots.shape[1], dtype=roots.dtype)[None]

    def _in_order(self, blocks: Array, shared: Array) -> Array:
        return xp.concatenate([blocks.reshape(-1, blocks.shape[2]), shared])[constant(self._places)]

    @functools.cached_property
    def _places(self) -> np.ndarray:
        variables = np.append(self.interior.columns, self.shared)
        return np.argsort(variables, kind="stable")[: self.n].astype(np.int32)


def _taken(b: Array, rows: np.ndarray) -> Array:
    """With 0 for the padding."""
    rows = constant(rows)
    return xp.where((rows < len(b))[..., None], b[xp.minimum(rows, len(b) - 1)], 0)


def _qr(A: Array, with_q: bool) -> tuple[Array, Array]:
    return xp.linalg.qr(A) if with_q else (A[:0], xp.linalg.qr(A, mode="r"))


def _inverse(R: Array) -> Array:
    """A pivot of 0 becomes one of rounding's size, as in inverse iteration."""
    identity = xp.eye(R.shape[1], dtype=R.dtype)[None]
    least = epsilon(R) * xp.max(xp.abs(R), axis=1, keepdims=True)
    R = R + xp.where(R == 0, identity * xp.where(least > 0, least, epsilon(R)), 0)
    return xp.linalg.solve(R, xp.broadcast_to(identity, R.shape))


def _cholesky(A: Array, B: Array) -> Array:
    """Of A − B, which rounding may have left indefinite."""
    factor = lambda share: xp.linalg.cholesky(A - B + xp.diag(share * diagonal(A)))
    failed = lambda carry: ~xp.all(xp.isfinite(carry[1])) & (carry[0] < 1)
    first = xp.full((), _ROUNDINGS * epsilon(A), A.dtype), xp.full_like(A, xp.inf)
    return while_loop(failed, lambda carry: (_ROUNDINGS * carry[0], factor(carry[0])), first)[1]
